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
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// binaryVariable names a binary to test in place of a fresh build.
const binaryVariable = "TESTBED_BINARY"

var binary string

// Binary is the path of the nbdcpy that Build or Main made.
func Binary() string { return binary }

// Build compiles an nbdcpy for the caller alone, and returns a function that removes it.
func Build() (remove func(), err error) {
	dir, err := os.MkdirTemp("", "nbdcpy-build")
	if err != nil {
		return nil, err
	}
	remove = func() { _ = os.RemoveAll(dir) }
	if err := buildIn(dir); err != nil {
		remove()
		return nil, err
	}
	return remove, nil
}

// buildShared keeps nbdcpy under the module's bin/. Test packages take turns
// there, so the first links it and the others find it up to date.
func buildShared() error {
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return fmt.Errorf("finding the module: %w", err)
	}
	dir := filepath.Join(filepath.Dir(strings.TrimSpace(string(module))), "bin", "static")
	if race() {
		dir = filepath.Join(filepath.Dir(dir), "race")
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer func() { _ = lock.Close() }()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return fmt.Errorf("locking %s: %w", dir, err)
	}
	return buildIn(dir)
}

// buildIn gives nbdcpy the race detector if the caller has it. The settings are
// those of test.sh, so that the two share compiled packages.
func buildIn(dir string) (err error) {
	if path := os.Getenv(binaryVariable); path != "" {
		binary, err = filepath.Abs(path)
		return err
	}
	binary = filepath.Join(dir, "nbdcpy")
	args, cgo := []string{"build", "-o", binary}, "0"
	if race() {
		args, cgo = append(args, "-race", "-tags=pebblegozstd"), "1"
	}
	build := exec.Command("go", append(args, "nbdcpy/cmd/nbdcpy")...)
	build.Env = append(os.Environ(), "CGO_ENABLED="+cgo)
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("building nbdcpy: %w\n%s", err, out)
	}
	return nil
}

func race() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Main is the whole of a TestMain.
func Main(m *testing.M) {
	// These tests wait much of the time, so several share a core; but go test also
	// runs a package on each core. A -parallel flag, which is parsed later, still wins.
	if err := flag.Set("test.parallel", strconv.Itoa(max(5, min(runtime.GOMAXPROCS(0), 16)))); err != nil {
		panic(err)
	}
	if err := buildShared(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}
