package export

import (
	"cmp"
	"slices"
	"time"

	"nbdcpy/transport/internal/driver"
)

// standing is what a link may carry. One address can lead to several servers, so a
// further link has to earn it, by trials which show that it has the first one's disk.
type standing uint8

const (
	// An applicant carries only probes, and may fail without harm to the generation.
	applicant standing = iota
	// A reader has the first link's data on an export that we write to, but may lead
	// to a clone. It carries reads, outside the part that has been written.
	reader
	member
)

const (
	// maxStrikes is how many trials a link may fail for what could be bad luck.
	maxStrikes = 3
	// A probe may take this many times as long as a handshake, since it shares the path with the copy.
	probePatience = 4
	// The pause after a trial that told nothing doubles between these.
	firstPause, maxPause = time.Millisecond, time.Second
)

// probation is what a generation has to try its links by.
type probation struct {
	// waived says that every link is a member at once.
	waived   bool
	writable bool
	sample   sample
	recheck  *reading // the first link's latest of the sample
	// next is a write with a telling page, while it is unanswered: of those that are unsent, the one that will be answered first.
	next    pendingWrite
	opening opening
}

// record is one link's way through probation.
type record struct {
	standing  standing
	dismissed bool // it leaves as soon as it owes the caller nothing

	trial    trial    // or nil
	asked    *reading // the latest
	deadline time.Duration

	strikes       int
	pause, nextAt time.Duration
	triedTrail    bool
}

// trial is one attempt to raise a link's standing.
type trial interface {
	// step is called whenever the link has answered all its probes, until it reports true.
	step(l *link) (over bool)
}

// ask sends probes that must be answered in time.
func (l *link) ask(pages ...page) *reading {
	l.asked, l.deadline = l.probe(pages...), l.now()+probePatience*joinLimit(l.owner.offered.RoundTrip)
	return l.asked
}

func (l *link) overdue() bool { return l.probes > 0 && l.standing != member && l.now() >= l.deadline }

func (l *link) dismiss() { l.standing, l.dismissed, l.trial = applicant, true, nil }

// dismissStranger is dismiss for a link that has been seen to lead to another disk.
func (l *link) dismissStranger() {
	l.owner.client.trail.contested = true
	l.dismiss()
}

// rest puts the next trial off.
func (l *link) rest() {
	l.pause = min(max(2*l.pause, firstPause), maxPause)
	l.nextAt = l.now() + l.pause
}

// examine takes each link's probation a step further, and puts the links in order of standing.
func (x *export) examine() {
	moved := false
	for i, l := range x.links {
		if l.standing == member || l.dismissed {
			continue
		}
		was := l.standing
		switch {
		case l.hungUp, l.overdue():
			l.dismiss()
		case l.trial == nil && i < x.wanted:
			l.trial = x.nextTrial(l)
		case l.trial != nil && l.asked.done() && l.trial.step(l):
			if l.trial = nil; l.standing != member && !l.dismissed {
				l.trial = x.nextTrial(l)
			}
		}
		moved = moved || l.standing != was
	}
	if moved {
		slices.SortStableFunc(x.links, func(a, b *link) int { return cmp.Compare(b.standing, a.standing) })
	}
}

// nextTrial returns nil while nothing telling is known. The link then waits, and the others do its work.
func (x *export) nextTrial(l *link) trial {
	switch {
	case !l.triedTrail && x.opening.lasts(l.now()):
		return newTrailTrial(l)
	case x.next.unsent() && l.now() >= l.nextAt:
		return newChangeTrial(l)
	case l.standing == applicant && len(x.sample.pages) > 0:
		return newSampleTrial(l)
	}
	return nil
}

// noteChange takes in a Write or Zero that a link has just been given.
func (x *export) noteChange(l *link, r *request) {
	if x.waived {
		return
	}
	x.client.written.add(r.Offset, r.Length)
	x.sample.forget(r.Offset, r.Length)
	for _, other := range x.links {
		if t, ok := other.trial.(*changeTrial); ok && t.change.overlaps(r.Offset, r.Length) {
			t.change.void = true
		}
	}
	if w := x.next.request; w != nil && w.page.overlaps(r.Offset, r.Length) {
		x.next = pendingWrite{}
	}
	if r.page = tellingPage(r.Offset, r.payload); r.page.length > 0 && !x.next.unsent() {
		x.next = pendingWrite{l, r}
	}
}

// noteDone takes in a request of the caller's, while its buffer is still ours.
func (x *export) noteDone(l *link, r *request) {
	if x.next.request == r {
		x.next = pendingWrite{}
	}
	if r.change != nil {
		r.change.answered(r)
	}
	switch {
	case x.waived, r.err != nil:
	case r.page.length > 0:
		x.client.trail.wrote(r.page)
	case r.kind == driver.Read && l.standing == member:
		if x.sample.take(r.Offset+r.Skip, r.Buf); !x.writable {
			x.client.trail.read(x.sample.pages)
		}
	}
}
