package main

import (
	"slices"
	"time"

	"nbdcpy/integration/internal/wan"
)

var officeShape = wan.Shape{BitsPerSecond: 50e6, RoundTrip: 40 * time.Millisecond}

// A copy settles, and is watched alone. Then an upload joins it, settles, and is watched.
const (
	settleFor, aloneFor, besideFor = 5 * time.Second, 5 * time.Second, 10 * time.Second
	sharingSize                    = 256 * mib
)

// sharer is a program, and what it should leave to others. A target of 0 is none.
type sharer struct {
	program
	leastLeft, leastAlone, mostDelayMs float64
}

// sharing shows what a copy leaves of a link to one other TCP connection in the same direction.
func sharing(overSSH bool, data wan.Direction) func(*trial) {
	return func(t *trial) {
		sharers := []sharer{
			{program: nbdcpy("nbdcpy", subject, "run"), leastLeft: 25},
			{program: nbdcpy("nbdcpy --yield", variant, "run", "--yield"), leastLeft: 75, leastAlone: 75, mostDelayMs: 50},
		}
		if overSSH {
			sharers = append(sharers, sharer{program: rsync("rsync")})
		} else {
			sharers = append(sharers, sharer{program: nbdcopy})
		}
		// It has to outlast the watching, so -shrink does not apply.
		src := t.Dense(sharingSize)
		for _, s := range sharers {
			if len(t.wanted([]program{s.program})) == 0 {
				continue
			}
			var alone, delayMs, left float64
			t.sub(s.name, func(t *trial) { alone, delayMs, left = s.watch(t, src, overSSH, data) })
			t.bounded(s.name+": the link's share that it takes alone", alone, s.leastAlone, "%", t.atLeast)
			t.bounded(s.name+": what that adds to a ping", delayMs, s.mostDelayMs, "ms", t.atMost)
			t.bounded(s.name+": the share of an upload beside it", left, s.leastLeft, "%", t.atLeast)
		}
	}
}

func (t *trial) bounded(what string, value, target float64, unit string, record func(string, float64, float64, string)) {
	if target == 0 {
		t.note(what, value, unit)
	} else {
		record(what, value, target, unit)
	}
}

// watch returns shares in percent, and the delay that 19 pings in 20 stay within.
func (s sharer) watch(t *trial, src string, overSSH bool, data wan.Direction) (alone, delayMs, left float64) {
	link := wan.New(t.Bed, officeShape)
	from, to, _ := t.across(link, overSSH, data, src, t.Blank(sharingSize))
	percent := func(span time.Duration, count func() int64, meanwhile func()) float64 {
		before, began := count(), time.Now()
		meanwhile()
		time.Sleep(span - time.Since(began))
		return 100 * 8 * float64(count()-before) / time.Since(began).Seconds() / float64(officeShape.BitsPerSecond)
	}
	idle := slices.Min(link.Ping(time.Second))
	t.Setenv("NBDCPY_JOURNAL", t.Journal)
	copying := t.Launch(t.Command(s.words[0], slices.Concat(s.words[1:], []string{from, to})...))
	defer copying.Kill()

	time.Sleep(settleFor)
	var pings []time.Duration
	carried := func() int64 {
		traffic := link.Traffic(data)
		return traffic.OfferedBytes - traffic.LostBytes
	}
	alone = percent(aloneFor, carried, func() { pings = slices.Sorted(slices.Values(link.Ping(aloneFor))) })
	upload := link.Upload(data)
	time.Sleep(settleFor)
	left = percent(besideFor, upload.Received, func() {})
	if !copying.Running() || len(pings) == 0 {
		t.Fatalf("%d pings returned, and %s said: %s", len(pings), s.name, copying.Output())
	}
	return alone, 1000 * (pings[len(pings)*19/20] - idle).Seconds(), left
}
