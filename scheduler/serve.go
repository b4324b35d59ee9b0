package scheduler

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/clients"
	"nbdcpy/scheduler/internal/ledger"
	"nbdcpy/transport"
)

// serve steps the clients, and does the work that they leave.
func (m *machine) serve(arrived []*clients.Request) {
	m.clients.Step(arrived)
	m.advanceAll()
	for _, s := range m.clients.Send {
		m.beginWrite(s)
	}
	askNow := func(n int64) {
		if m.src.Ready() {
			m.ask(m.src, m.src.extents.AskNow(n, m.src.Info.MaxSpan))
		}
	}
	for _, n := range m.clients.Map {
		askNow(n)
	}
	for _, n := range m.clients.Fetch {
		data, _, known := m.src.lookup(n)
		if !known {
			askNow(n)
			// On a dense disk the answer is not worth a round trip.
			density, seen := m.src.extents.Density()
			known = seen && density > 0.5
		}
		// Two buffers are kept for writes.
		if known && (data == 0 || m.src.Ready()) && m.ledger.Is(n, ledger.Owed|ledger.Bad) && m.table.FreeBuffers() > min(2, m.table.Capacity/2) {
			m.startBlock(n, data, true)
		}
	}
}

// resting reports whether the plan has nothing to do for now.
func (m *machine) resting() bool {
	_, owed := m.ledger.Owed(0)
	return m.policy.serves && (m.plan.Lazy || !owed) && !m.table.HoldsBlocks() && m.clients.Idle()
}

// releaseSource lets the source go once all is copied.
func (m *machine) releaseSource() {
	if !m.src.Needed || !m.ledger.State.Complete() || m.watchesSource() && !m.stat(m.src, true) {
		return
	}
	m.ledger.Steer(func(c *journal.Course) { c.EndPass(m.turn.Now) })
	kind := transport.Drop
	if m.src.Ready() && m.src.Outstanding == 0 {
		kind = transport.Release
	}
	m.src.Needed = false
	m.src.Drop(kind, nil)
	m.turn.Note("complete", "", "everything is copied; the source is no longer needed")
}
