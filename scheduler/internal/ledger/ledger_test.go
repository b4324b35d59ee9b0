package ledger

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/turn"
)

const blocks = 24

func open(config Config) (*Ledger, *turn.Turn) {
	t := &turn.Turn{Now: time.Unix(1, 0)}
	config.State, config.Writes = &journal.State{}, true
	config.State.Apply(&journal.Event{Kind: journal.Define, Job: &journal.Job{Length: blocks << 20, BlockSize: 1 << 20, Pass: 1, Prepared: true}})
	config.NextSum = func(int64) (int64, journal.Sum, error) { return math.MaxInt64, journal.Sum{}, nil }
	config.Blocks.Set(journal.Span{End: blocks}, true)
	return New(t, config), t
}

// model is a destination with a volatile cache, and where each block should be.
type model struct {
	*Ledger
	places                   [blocks]Place
	cached, covered, durable [blocks]bool
	partial                  [blocks]bool // cached without its unreadable part
}

func (m *model) step(r *rand.Rand) {
	n := r.Int64N(blocks)
	switch one, place := block.One(n), m.places[n]; r.IntN(12) {
	case 0:
		if m.BeginFlush(0, false, true) {
			m.covered = m.cached
		}
	case 1:
		if !m.flushing {
			return
		}
		m.Flushed()
		for i, covered := range m.covered {
			if covered && m.places[i] == Written {
				m.places[i], m.durable[i], m.cached[i] = Done, true, false
			}
		}
		m.covered = [blocks]bool{}
	case 2:
		if r.IntN(4) > 0 {
			return
		}
		m.Rewind()
		m.AbandonFlush()
		for i := range m.places {
			if m.places[i] == Written {
				m.places[i] = Owed
			} else if m.places[i] == Bad && m.Is(int64(i), Owed) && m.partial[i] {
				m.places[i] = Owed
			}
		}
		m.cached, m.covered = [blocks]bool{}, [blocks]bool{}
	default:
		switch fate := r.IntN(8); {
		case place == Owed || place == Bad && fate == 0:
			m.Take(one)
			m.places[n] = InFlight
		case place != InFlight:
		case fate == 0:
			m.Return(one)
			m.places[n] = Owed
		case fate == 1:
			m.Claim(one)
			m.Wrote(Write{Blocks: one, Content: journal.Uncertain})
			m.places[n], m.partial[n] = Bad, true
		default:
			m.Claim(one)
			m.Wrote(Write{Blocks: one, Content: journal.Summed})
			m.places[n], m.cached[n] = Written, true
		}
	}
}

func TestEachBlockIsInOnePlaceAndConfirmedOnlyByAFlushThatCoveredIt(t *testing.T) {
	confirmed := 0
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		l, _ := open(Config{})
		m := model{Ledger: l}
		for n := range m.places {
			m.places[n] = Owed
		}
		for range 400 {
			m.step(r)
			var left int64
			var seen Place
			for n, want := range m.places {
				if got, _ := l.Place(int64(n)); got != want || l.State.ConfirmedAt(int64(n)) != m.durable[n] {
					t.Fatalf("seed %d: block %d is in place %d, want %d; durable: %v", seed, n, got, want, m.durable[n])
				}
				if seen |= want; want != Done {
					left += 1 << 20
				}
			}
			if l.LeftBytes != left || l.Busy() != (seen&(Owed|InFlight) != 0) || l.HasBad() != (seen&Bad != 0) {
				t.Fatalf("seed %d: %d bytes left, busy %v, bad %v, in %v", seed, l.LeftBytes, l.Busy(), l.HasBad(), m.places)
			}
		}
		confirmed += int(l.State.ConfirmedBytes() >> 20)
	}
	if confirmed < 1000 {
		t.Errorf("only %d blocks were ever confirmed", confirmed)
	}
}

func TestBrokenInvariantsPanic(t *testing.T) {
	first := block.One(0)
	for name, breach := range map[string]func(*Ledger){
		"taking a block twice":        func(l *Ledger) { l.Take(first); l.Take(first) },
		"returning an owed block":     func(l *Ledger) { l.Return(first) },
		"confirming with no flush":    func(l *Ledger) { l.Flushed() },
		"writing with no claim":       func(l *Ledger) { l.turn.Synced = 99; l.AssertWritable(0, 0) },
		"writing before the sync":     func(l *Ledger) { l.AssertWritable(0, l.Claim(first)) },
		"giving away an owed block":   func(l *Ledger) { l.Own(0) },
		"claiming what clients wrote": func(l *Ledger) { l.Take(first); l.Replaced(0); l.Claim(first) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("it passed")
				}
			}()
			l, _ := open(Config{})
			breach(l)
		})
	}
}

func TestClaimsStayABatchAheadAndLeaveOutWhatNeedsNoWrite(t *testing.T) {
	l, _ := open(Config{})
	forecast := func(n int64) (Forecast, int64) {
		if n < 4 {
			return Nothing, 4
		}
		return Data, blocks
	}
	for range 5 {
		l.ClaimAhead(3, forecast)
	}
	if got := l.State.BytesWith(journal.Uncertain) >> 20; got != 6 {
		t.Errorf("%d blocks are claimed", got)
	}
	if untouched, _ := l.Untouched(4); !untouched {
		t.Error("a claim alone has touched a block")
	}
}

func TestOnlyNewerDataWaitsForALateWriteAndOnlyForItsTime(t *testing.T) {
	l, now := open(Config{Clients: true, LateFor: time.Minute})
	now.Synced = now.Gate()
	bytes := journal.Span{Start: 10, End: 20}
	l.Abandon(bytes, 5)
	if l.HeldBack(bytes, 5) || !l.HeldBack(bytes, 6) || l.HeldBack(journal.Span{End: 10}, 6) {
		t.Error("the wrong writes are held back")
	}
	if l.Close(false); !l.Totals.Unsettled {
		t.Error("the next process would not know")
	}
	if now.Now = now.Now.Add(time.Minute); l.HeldBack(bytes, 6) {
		t.Error("it is held back for ever")
	}
}

func TestABlockThatHasChangedWaitsForItsLostWrite(t *testing.T) {
	l, now := open(Config{LateFor: time.Minute})
	first, was, is := journal.Span{End: 1}, journal.Sum{Lo: 1}, journal.Sum{Lo: 2}
	l.AbandonCopy(journal.Span{End: 10}, first, was)
	if l.Outdates(first, was) || !l.Outdates(first, is) || !l.Outdates(first, journal.Sum{}) || l.Outdates(journal.Span{Start: 1, End: 2}, is) {
		t.Error("the wrong writes are held back")
	}
	if now.Now = now.Now.Add(time.Minute); l.Outdates(first, is) {
		t.Error("it is held back for ever")
	}
}
