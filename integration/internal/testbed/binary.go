package testbed

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"
)

// binaryVariable names a binary to test in place of a fresh build.
const binaryVariable = "TESTBED_BINARY"

var binary string

// Binary is the path of the nbdcpy that Build or Main made.
func Binary() string { return binary }

// Build compiles nbdcpy, with the race detector if the caller has it, and
// returns a function that removes the result.
func Build() (remove func(), err error) {
	if path := os.Getenv(binaryVariable); path != "" {
		binary, err = filepath.Abs(path)
		return func() {}, err
	}
	dir, err := os.MkdirTemp("", "nbdcpy-build")
	if err != nil {
		return nil, err
	}
	remove = func() { _ = os.RemoveAll(dir) }
	binary = filepath.Join(dir, "nbdcpy")
	build := exec.Command("go", "build", "-race="+strconv.FormatBool(Race()), "-o", binary, "nbdcpy/cmd/nbdcpy")
	if out, err := build.CombinedOutput(); err != nil {
		remove()
		return nil, fmt.Errorf("building nbdcpy: %w\n%s", err, out)
	}
	return remove, os.Chmod(dir, 0o755) // tests may run it as another user
}

// Race reports whether this program, and so nbdcpy, has the race detector.
func Race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Main is the whole of a TestMain.
func Main(m *testing.M) {
	// These tests mostly wait, so more run at once than there are cores. A
	// -parallel flag, which is parsed later, still wins.
	if err := flag.Set("test.parallel", strconv.Itoa(min(4*runtime.GOMAXPROCS(0), 16))); err != nil {
		panic(err)
	}
	remove, err := Build()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := m.Run()
	remove()
	os.Exit(code)
}
