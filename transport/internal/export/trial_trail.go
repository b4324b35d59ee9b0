package export

import (
	"math/rand/v2"
	"slices"
	"time"
)

const (
	// trailPages fit into TCP's first window, and so take one round trip.
	trailPages = 3
	// trailLife bounds the time in which a clone could be made that a trail does not tell from its disk.
	trailLife = 30 * time.Second
	// The caller's first requests wait for at most this many round trips.
	openingRoundTrips = 3
)

// trail is what one generation leaves the next to know its disk by. On a distant
// server, the other trials would leave the first link alone for too long: the writes
// after a reconnect are mostly repeats, which change nothing.
type trail struct {
	// pages are some of a sample, or else one that was seen to change and the latest written.
	pages     []page
	at        time.Time
	discards  bool // the export does not keep what is written
	contested bool // its address has led to another disk too
}

func (t *trail) read(sample []page) {
	t.pages, t.at = append(t.pages[:0], sample[max(len(sample)-trailPages, 0):]...), time.Now()
}

func (t *trail) proved(p page, discards bool) {
	t.pages, t.at, t.discards = append(t.pages[:0], p), time.Now(), discards
}

func (t *trail) wrote(p page) {
	if t.at = time.Now(); len(t.pages) > 0 && !t.discards {
		t.pages = append(t.pages[:1], p)
	}
}

// opening is the start of a generation that has a trail to follow.
type opening struct {
	trail            []page
	first            *reading // of those and perhaps one more; nil without a trail
	holdUntil, until time.Duration
}

func (o *opening) lasts(now time.Duration) bool { return o.first != nil && now < o.until }

// followTrail has the first link read the trail, if there is one to rely on.
func (x *export) followTrail() {
	t, roundTrip := &x.client.trail, x.offered.RoundTrip
	if time.Since(t.at) > trailLife {
		t.pages = t.pages[:0]
	}
	if x.waived || x.wanted == 1 || roundTrip < farRoundTrip || t.contested || len(t.pages) == 0 {
		return
	}
	pages := slices.Clone(t.pages)
	if all := x.offered.Size / pageBytes; x.writable && all > 0 {
		// A finished copy of the same source has the trail too, but differs where ours has yet to come.
		pages = append(pages, page{offset: rand.Int64N(all) * pageBytes, length: pageBytes})
	}
	now := x.gen.Loop.Clock
	x.opening = opening{pages[:len(t.pages)], x.links[0].probe(pages...), now + openingRoundTrips*roundTrip, now + joinLimit(roundTrip)}
	x.examine()
}

// holding reports whether the caller's requests should wait for the links that were
// dialled with the first. On that one alone, TCP's slow start would take longer.
func (x *export) holding() bool {
	if x.gen.Loop.Clock >= x.opening.holdUntil {
		return false
	}
	trying := 0
	for _, l := range x.links {
		if _, ok := l.trial.(*trailTrial); ok {
			trying++
		}
	}
	if 2*trying < len(x.links) {
		x.opening.holdUntil = 0
	}
	return x.opening.holdUntil > 0
}

// trailTrial admits a link if both it and the first have the trail. One that fails has the other trials left.
type trailTrial struct{}

func newTrailTrial(l *link) trial {
	l.triedTrail = true
	l.ask(l.owner.opening.first.pages...)
	return &trailTrial{}
}

func (*trailTrial) step(l *link) bool {
	o := &l.owner.opening
	if !o.first.done() {
		return false
	}
	if o.first.agreesWith(recalled(o.trail...)) && l.asked.agreesWith(o.first) {
		l.standing = member
	}
	return true
}
