package pace

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

const tick = time.Millisecond

// model is a link with a queue, as a fluid. Our side sends what the governor allows, up to
// three round trips' worth, and ignores loss as BBR does. The neighbour's window follows Reno.
type model struct {
	governor
	rate         float64 // bytes a second
	base, buffer time.Duration
	detour       func(time.Duration) time.Duration // a delay that is no queue of ours
	loss         float64
	random       *rand.Rand

	elapsed, sampledAt, lostAt time.Duration
	heldAt                     time.Time
	queues                     [2]float64 // ours and the neighbour's
	window                     float64    // the neighbour's; 0 without one
	returning                  []Reading  // by tick
	pending                    Reading
}

func newModel(rate float64, roundTrip time.Duration, yields bool) *model {
	m := &model{rate: rate, base: roundTrip, buffer: roundTrip, random: rand.New(rand.NewPCG(1, 2)), detour: func(time.Duration) time.Duration { return 0 }}
	m.follow(yields)
	return m
}

func (m *model) now() time.Time { return time.Unix(1e9, 0).Add(m.elapsed) }

func (m *model) queue() time.Duration {
	return time.Duration((m.queues[0] + m.queues[1]) / m.rate * float64(time.Second))
}

// run returns the shares of the link that we and the neighbour get, and the longest queue.
func (m *model) run(span time.Duration) (ours, theirs float64, longest time.Duration) {
	for end := m.elapsed + span; m.elapsed < end; m.elapsed += tick {
		served := m.step()
		ours, theirs, longest = ours+served[0], theirs+served[1], max(longest, m.queue())
	}
	return ours / m.rate / span.Seconds(), theirs / m.rate / span.Seconds(), longest
}

func (m *model) step() (served [2]float64) {
	roundTrip := m.base + m.queue()
	offered := [2]float64{3 * m.rate * m.base.Seconds() / roundTrip.Seconds(), m.window / roundTrip.Seconds()}
	if pace := m.governor.rate; pace > 0 && pace < offered[0] {
		offered[0], m.heldAt = pace, m.now()
	}
	arriving := (offered[0] + offered[1]) * tick.Seconds()
	kept := min(((m.buffer+tick)-m.queue()).Seconds()*m.rate/arriving, 1)
	for i := range m.queues {
		m.queues[i] += kept * offered[i] * tick.Seconds()
	}
	part := min(m.rate*tick.Seconds()/(m.queues[0]+m.queues[1]), 1)
	for i := range m.queues {
		served[i] = part * m.queues[i]
		m.queues[i] -= served[i]
	}
	if m.window > 0 && kept < 1 && m.elapsed-m.lostAt > roundTrip {
		m.window, m.lostAt = max(0.7*m.window, 2*packetBytes), m.elapsed
	} else if m.window > 0 {
		m.window += packetBytes * tick.Seconds() / roundTrip.Seconds()
	}
	lost := (1 - kept + m.loss) * offered[0] * tick.Seconds() / packetBytes
	jitter := time.Duration(m.random.ExpFloat64() * float64(time.Millisecond))
	m.report(Reading{Delivered: int64(served[0]), Losses: int64(lost + m.random.Float64()), RoundTrip: roundTrip + jitter + m.detour(m.elapsed)})
	return served
}

// report has the governor hear of a tick a round trip later.
func (m *model) report(r Reading) {
	if m.returning = append(m.returning, r); len(m.returning) < int(m.base/tick) {
		return
	}
	r, m.returning = m.returning[0], m.returning[1:]
	m.pending = Reading{Delivered: m.pending.Delivered + r.Delivered, Losses: m.pending.Losses + r.Losses, RoundTrip: r.RoundTrip, Least: r.RoundTrip, Sends: true}
	if m.elapsed-m.sampledAt >= m.sampleInterval() {
		m.observe(m.now(), m.pending, m.heldAt)
		m.pending, m.sampledAt = Reading{}, m.elapsed
	}
}

func onLinks(t *testing.T, yields bool, test func(*testing.T, *model)) {
	for _, link := range []struct {
		rate             float64
		tripMs, bufferMs int
	}{{1.25e6, 80, 80}, {2.5e6, 20, 20}, {6.25e6, 40, 40}, {6.25e6, 80, 30}, {12.5e6, 60, 100}, {2.5e6, 200, 200}, {50e6, 15, 15}} {
		t.Run(fmt.Sprint(link.rate, link.tripMs, link.bufferMs), func(t *testing.T) {
			m := newModel(link.rate, time.Duration(link.tripMs)*time.Millisecond, yields)
			m.buffer = time.Duration(link.bufferMs) * time.Millisecond
			test(t, m)
		})
	}
}

func TestByDefaultTheLinkIsFullAloneAndHalvedWithANeighbour(t *testing.T) {
	onLinks(t, false, func(t *testing.T, m *model) {
		m.loss = 0.005
		if ours, _, _ := m.run(time.Minute); ours < 0.985 {
			t.Errorf("alone we get %.3f", ours)
		}
		m.window = 10 * packetBytes
		m.run(time.Minute)
		if ours, theirs, _ := m.run(10 * time.Minute); theirs < 0.3 || ours < 0.4 {
			t.Errorf("we get %.2f, and the neighbour %.2f", ours, theirs)
		}
		m.window = 0
		m.run(5 * time.Second)
		if ours, _, _ := m.run(10 * time.Second); ours < 0.97 {
			t.Errorf("alone again we get %.2f", ours)
		}
	})
}

func TestANeighbourThatWasThereFirstGetsItsShareBack(t *testing.T) {
	m := newModel(6.25e6, 40*time.Millisecond, false)
	m.window, m.queues[1] = 1.9*m.rate*m.base.Seconds(), 0.9*m.rate*m.base.Seconds()
	m.run(10 * time.Second)
	if ours, theirs, _ := m.run(time.Minute); theirs < 0.3 || ours < 0.3 {
		t.Errorf("we get %.2f, and the neighbour %.2f", ours, theirs)
	}
}

func TestYieldingKeepsTheQueueShortAndLeavesTheLinkToANeighbour(t *testing.T) {
	onLinks(t, true, func(t *testing.T, m *model) {
		m.run(15 * time.Second)
		if ours, _, queue := m.run(time.Minute); ours < 0.85 || queue > 50*time.Millisecond {
			t.Errorf("alone we get %.2f, with a queue of up to %v", ours, queue)
		}
		m.window = 10 * packetBytes
		m.run(time.Minute)
		if _, theirs, _ := m.run(10 * time.Minute); theirs < 0.75 {
			t.Errorf("the neighbour gets %.2f", theirs)
		}
		m.window = 0
		m.run(15 * time.Second)
		if ours, _, _ := m.run(20 * time.Second); ours < 0.8 {
			t.Errorf("alone again we get %.2f", ours)
		}
	})
}

func TestADelayThatIsNoQueueOfOursIsNotGivenWayToForLong(t *testing.T) {
	route := func(time.Duration) time.Duration { return 70 * time.Millisecond }
	reverse := func(at time.Duration) time.Duration { return 30*time.Millisecond + at%(5*time.Second)/100 }
	for name, c := range map[string]struct {
		yields bool
		detour func(time.Duration) time.Duration
	}{"a longer route": {false, route}, "a download beside our upload": {false, reverse}, "a longer route, yielding": {true, route}} {
		m := newModel(6.25e6, 40*time.Millisecond, c.yields)
		m.run(20 * time.Second)
		m.detour = c.detour
		m.run(3 * time.Minute)
		if ours, _, _ := m.run(20 * time.Minute); ours < 0.9 {
			t.Errorf("%s: we get %.2f", name, ours)
		}
	}
}

func TestTheShareFollowsALinkThatChangesUnderANeighbour(t *testing.T) {
	for _, factor := range []float64{0.3, 0.6, 3} {
		m := newModel(6.25e6, 40*time.Millisecond, false)
		m.run(20 * time.Second)
		m.window = 10 * packetBytes
		m.run(time.Minute)
		m.rate *= factor
		m.run(5 * time.Minute)
		if ours, theirs, _ := m.run(10 * time.Minute); theirs < 0.3 || ours < 0.3 {
			t.Errorf("at %v times the rate we get %.2f, and the neighbour %.2f", factor, ours, theirs)
		}
	}
}
