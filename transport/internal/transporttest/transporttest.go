// Package transporttest is what the tests of transport and its drivers share: a
// [Caller] that holds an engine to the contract, real and scripted servers, mounts,
// and child processes. It imports transport, so only external tests can use it.
package transporttest

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nbdcpy/transport"
)

const (
	EngineAuto, EngineRing, EnginePortable = "auto", "uring", "portable"

	MiB = 1 << 20
	// Limit is how long anything may take before it counts as hung.
	Limit = time.Minute
)

// Main is every package's TestMain. It plays a Child's part, or runs the tests and
// fails if they leave a goroutine behind.
func Main(m *testing.M) {
	if role := os.Getenv(childRole); role != "" {
		runChild(role)
	}
	// The race detector otherwise sleeps for a second in every child that exits.
	_ = os.Setenv("GORACE", "atexit_sleep_ms=0")
	goleak.VerifyTestMain(m)
}

func EachEngine(t *testing.T, test func(t *testing.T, engine string)) {
	t.Helper()
	for _, engine := range []string{EngineRing, EnginePortable} {
		t.Run(engine, func(t *testing.T) { test(t, engine) })
	}
}

// BothEngines is EachEngine for a test that can run beside others.
func BothEngines(t *testing.T, test func(t *testing.T, engine string)) {
	t.Helper()
	t.Parallel()
	EachEngine(t, func(t *testing.T, engine string) {
		t.Parallel()
		test(t, engine)
	})
}

func Must[T any](value T, err error) T {
	Check(err)
	return value
}

// Check is for the test's own preparations, which have no reason to fail.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

func At(words ...string) transport.Endpoint { return Must(transport.ParseEndpoint(words)) }

func Noise(seed byte, size int) []byte {
	b := make([]byte, size)
	Must(rand.NewChaCha8([32]byte{seed}).Read(b))
	return b
}

func FileWith(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "disk")
	Check(os.WriteFile(path, data, 0o600))
	return path
}

func Eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Limit); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never: %s", what)
		}
	}
}

func WantError(t *testing.T, err, mark error, words string) {
	t.Helper()
	if err == nil || mark != nil && !errors.Is(err, mark) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got the error %v, want %v with %q", err, mark, words)
	}
}

func WantBytes(t *testing.T, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		i := 0
		for i < min(len(got), len(want)) && got[i] == want[i] {
			i++
		}
		t.Fatalf("%d bytes differ from the %d wanted, first at %d", len(got), len(want), i)
	}
}
