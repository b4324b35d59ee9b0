package scheduler

import (
	"errors"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// stampEvery is how often a source file is looked at during a pass.
const stampEvery = time.Second

// stamping is the state of one side's Stat operations.
type stamping struct {
	asking bool
	last   bool // the latest was asked after the plan's work on this side had ended
	nextAt time.Time
}

// watchesSource reports whether the plan must notice a change to its source file.
func (m *machine) watchesSource() bool {
	return (m.plan.Mode == Copy || m.plan.Mode == Serve) && m.src.needed && !m.changeSeen &&
		m.state.Course.Stamps[transport.Source] != journal.Stamp{}
}

// sourceChanged reports whether the source file is no longer as the pass found it.
func (m *machine) sourceChanged() bool {
	was := m.state.Course.Stamps[transport.Source]
	return was != journal.Stamp{} && was != journal.Stamp(m.src.info.Stamp)
}

// watchSource acts on the source's latest stamp, and asks for the next in time.
func (m *machine) watchSource() {
	l := m.src
	switch {
	case !m.watchesSource() || l.state != ready:
	case !m.sourceChanged():
		if !l.stamping.asking && m.reached(l.stamping.nextAt) {
			m.askStamp(l, false)
		}
	case m.state.Course.AllowChanges:
		m.changeSeen = true
		m.note("warning", l.side.String(), "the source file has changed during the pass, so the copy may mix its old and new content")
	default:
		m.changeSeen = true
		m.steer(func(c *journal.Course) { c.Stage = journal.Stale })
		m.halt(Classify(ErrDiffers, errors.New("the source file has changed during the pass, so the copy would mix its old and new content")))
	}
}

func (m *machine) askStamp(l *link, last bool) {
	l.stamping = stamping{asking: true, last: last, nextAt: m.now.Add(stampEvery)}
	s := m.table.open(taskStat, l.side)
	s.urgent = true
	m.enqueue(s, transport.Stat, journal.Span{})
}

// stampedLast reports whether a side's stamp is from after the plan's work, and
// sees to it that it will be.
func (m *machine) stampedLast(l *link) bool {
	if !l.stamping.asking && !l.stamping.last && l.state == ready {
		m.askStamp(l, true)
		m.again()
	}
	return l.stamping.last && !l.stamping.asking
}

// sourceHeld reports whether a pass that has read everything may end.
func (m *machine) sourceHeld() bool { return !m.watchesSource() || m.stampedLast(m.src) }

// stampsDestination reports whether the journal is to say how the plan left its
// destination file. Other jobs may be writing to one that has ranges.
func (m *machine) stampsDestination() bool {
	return m.plan.Mode.writes() && !m.job.Ranged && m.dst.state == ready && m.dst.info.Stamp.ID != ""
}

func (m *machine) destinationStamped() bool { return !m.stampsDestination() || m.stampedLast(m.dst) }

func (m *machine) recordDestinationStamp() {
	if st := m.dst.stamping; m.stampsDestination() && st.last && !st.asking && !m.writesInFlight() {
		m.steer(func(c *journal.Course) { c.Stamps[transport.Destination] = journal.Stamp(m.dst.info.Stamp) })
	}
}

func (m *machine) steer(change func(*journal.Course)) {
	course := m.state.Course
	change(&course)
	m.emit(journal.Event{Kind: journal.Steer, Course: &course})
	m.gate()
}
