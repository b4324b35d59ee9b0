// Package testbed drives the real nbdcpy binary against real NBD servers, over
// links that fail on command. Everything listens on loopback or a Unix socket,
// and ends with its test.
//
// A test package calls [Main] from TestMain. A test then reads:
//
//	b := testbed.New(t)
//	src, dst := b.Mixed(8*testbed.MiB), b.Blank(8*testbed.MiB)
//	b.Run(testbed.OK, "run", b.Source(src).URI, b.Export(dst).URI)
//	b.Same(src, dst)
package testbed

import (
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// Sizes.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
	TiB = 1 << 40
)

// Patience bounds every wait. Only a hang reaches it, even on a loaded machine.
const Patience = 90 * time.Second

// T is the part of testing.TB that a Bed needs; the benchmark has its own.
type T interface {
	Helper()
	Name() string
	Cleanup(func())
	Failed() bool
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// Bed is one test's scratch folder, environment and processes.
type Bed struct {
	T
	// Dir holds images and sockets, and is where commands start.
	Dir string
	// Journal is what Start and Run pass as --journal. They pass none if it is empty.
	Journal string
	// Env is that of every command. Later entries win.
	Env []string
	// Rand is seeded from the test's name.
	Rand *rand.Rand
	// Threaded leaves nbdkit its worker threads, so that it answers out of order.
	// Otherwise it has one for each connection, because version 1.32 aborts when
	// a client vanishes while several replies are under way.
	Threaded bool
	// Prefix, such as nsenter and its options, goes before every command.
	Prefix []string

	names *atomic.Int64
}

// New returns a Bed in the system's folder for temporary files.
func New(t T) *Bed {
	t.Helper()
	parent := os.TempDir()
	if len(parent) > 40 { // a socket's path has 108 bytes
		parent = "/tmp"
	}
	return NewIn(t, parent)
}

// NewIn returns a Bed whose folder is in parent.
func NewIn(t T, parent string) *Bed {
	t.Helper()
	name := fnv.New64a()
	fmt.Fprint(name, t.Name())
	b := &Bed{T: t, Rand: rand.New(rand.NewPCG(name.Sum64(), 0)), names: new(atomic.Int64)}
	dir, err := os.MkdirTemp(parent, "nbdcpy")
	b.Must(err)
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Errorf("%v", err)
		}
	})
	b.Dir, b.Journal = dir, filepath.Join(dir, "journal")
	b.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NBDCPY_") })
	b.Setenv("XDG_STATE_HOME", b.StateHome())
	b.Setenv("TMPDIR", dir)
	// The race detector's own exit code, 66, is also one of nbdcpy's. Huge pages
	// for its shadow memory halve the page faults, which are much of a short run.
	b.Setenv("GORACE", "halt_on_error=1 exitcode=97 atexit_sleep_ms=0 no_huge_pages_for_shadow=0")
	return b
}

// Case runs test as a parallel subtest with a Bed of its own.
func Case(t *testing.T, name string, test func(*Bed)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(New(t))
	})
}

// Parallel marks t as parallel and returns its Bed.
func Parallel(t *testing.T) *Bed {
	t.Parallel()
	return New(t)
}

// Engines marks t as parallel, and runs test once on each engine.
func Engines(t *testing.T, test func(*Bed)) {
	t.Parallel()
	for _, engine := range []string{"ring", "portable"} {
		Case(t, engine, func(b *Bed) {
			// The default is the ring wherever the kernel permits one.
			if engine == "portable" {
				b.Setenv("NBDCPY_ENGINE", engine)
			}
			test(b)
		})
	}
}

// StateHome is the commands' XDG_STATE_HOME.
func (b *Bed) StateHome() string { return filepath.Join(b.Dir, "state") }

// Setenv sets a variable for commands that start from now on.
func (b *Bed) Setenv(name, value string) { b.Env = append(b.Env, name+"="+value) }

// Path returns an unused name in Dir.
func (b *Bed) Path(suffix string) string {
	return filepath.Join(b.Dir, fmt.Sprint(b.names.Add(1), suffix))
}

// File writes text to a new file, and returns its path.
func (b *Bed) File(suffix, text string) string {
	b.Helper()
	path := b.Path(suffix)
	b.Must(os.WriteFile(path, []byte(text), 0o600))
	return path
}

// Must ends the test on an error.
func (b *Bed) Must(err error) {
	b.Helper()
	if err != nil {
		b.Fatalf("%v", err)
	}
}

// Until waits for a condition.
func (b *Bed) Until(what string, condition func() bool) {
	b.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !condition(); pause = min(2*pause, 25*time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatalf("waited %v for %s", Patience, what)
		}
		time.Sleep(pause)
	}
}

// Exists reports whether there is anything at path.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
