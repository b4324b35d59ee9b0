package main

import (
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
)

// scope stands in for a test, so that the test bed works outside of go test.
type scope struct {
	name    string
	failed  atomic.Bool
	closing sync.Mutex

	mu       sync.Mutex
	cleanups []func()
}

// run runs body in a scope of its own, and reports whether it succeeded.
func (s *scope) run(name string, body func(*scope)) bool {
	inner := &scope{name: name}
	s.Cleanup(inner.close)
	isolate(func() { body(inner) })
	inner.close()
	return !inner.Failed()
}

// isolate lets do end in Fatalf.
func isolate(do func()) {
	var done sync.WaitGroup
	done.Go(do)
	done.Wait()
}

func (s *scope) close() {
	s.closing.Lock()
	defer s.closing.Unlock()
	for cleanup := s.pop(); cleanup != nil; cleanup = s.pop() {
		isolate(cleanup)
	}
}

func (s *scope) pop() (cleanup func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := len(s.cleanups) - 1; last >= 0 {
		cleanup, s.cleanups = s.cleanups[last], s.cleanups[:last]
	}
	return cleanup
}

func (s *scope) Cleanup(cleanup func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cleanups = append(s.cleanups, cleanup)
}

func (s *scope) Helper()      {}
func (s *scope) Name() string { return s.name }
func (s *scope) Failed() bool { return s.failed.Load() }

func (s *scope) Logf(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "%s: %s\n", s.name, fmt.Sprintf(format, args...))
}

func (s *scope) Errorf(format string, args ...any) {
	s.failed.Store(true)
	s.Logf(format, args...)
}

func (s *scope) Fatalf(format string, args ...any) {
	s.Errorf(format, args...)
	runtime.Goexit()
}

func (s *scope) Skipf(format string, args ...any) { s.Fatalf(format, args...) }
