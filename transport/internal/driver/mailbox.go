package driver

import (
	"sync"
	"time"
)

// mailbox carries finished calls and wake-ups from any goroutine to the loop.
// It costs the sender a system call only if the loop is asleep.
type mailbox struct {
	mu     sync.Mutex
	calls  []*Call
	woken  bool
	rouse  func() // ends the loop's present sleep; nil while it is awake
	signal chan struct{}

	// These belong to the loop.
	spare  []*Call
	timer  *time.Timer
	notify func()
}

func newMailbox() *mailbox {
	m := &mailbox{signal: make(chan struct{}, 1), timer: time.NewTimer(0)}
	m.notify = func() {
		select {
		case m.signal <- struct{}{}:
		default:
		}
	}
	return m
}

func (m *mailbox) post(c *Call) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.calls = append(m.calls, c)
	m.rouseLocked()
}

func (m *mailbox) wake() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.woken = true
	m.rouseLocked()
}

func (m *mailbox) rouseLocked() {
	if m.rouse != nil {
		m.rouse()
		m.rouse = nil
	}
}

// divert has the next arrival before collect call rouse. It reports false, and
// the loop must not sleep, if something has arrived already.
func (m *mailbox) divert(rouse func()) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.woken || len(m.calls) > 0 {
		return false
	}
	m.rouse = rouse
	return true
}

// sleep waits at most nap for an arrival.
func (m *mailbox) sleep(nap time.Duration) {
	if nap == 0 || !m.divert(m.notify) {
		return
	}
	m.timer.Reset(nap)
	select {
	case <-m.signal:
	case <-m.timer.C:
	}
	m.timer.Stop()
}

// collect empties the mailbox. The slice is valid until the next call.
func (m *mailbox) collect() (calls []*Call, woken bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	calls, woken = m.calls, m.woken
	m.calls, m.spare, m.woken, m.rouse = m.spare[:0], calls, false, nil
	return calls, woken
}
