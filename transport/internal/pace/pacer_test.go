package pace

import (
	"errors"
	"io"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

type counter struct{ atomic.Int64 }

func (c *counter) Write(b []byte) (int, error) {
	c.Add(int64(onTheWire(int64(len(b)))))
	return len(b), nil
}

// flood writes through each pacer until the test ends.
func flood(t *testing.T, pacers ...*Pacer) []counter {
	counters, closed := make([]counter, len(pacers)), make(chan struct{})
	var all sync.WaitGroup
	for i, p := range pacers {
		all.Go(func() {
			var err error
			for data := make([]byte, 1<<20); err == nil; {
				_, err = p.Write(&counters[i], data, closed)
			}
			if !errors.Is(err, net.ErrClosed) {
				t.Error(err)
			}
		})
	}
	t.Cleanup(func() { close(closed); all.Wait() })
	return counters
}

func TestPeersShareOneLimitEvenlyAndFollowItsChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Budget
		b.Set(Terms{Limit: 1 << 20})
		counters := flood(t, b.NewPacer(), b.NewPacer(), b.NewPacer())
		for _, limit := range []int64{1 << 20, 16 << 10, 20 << 20, 4 << 10} {
			b.Set(Terms{Limit: limit})
			time.Sleep(time.Second)
			for i := range counters {
				counters[i].Store(0)
			}
			time.Sleep(3 * time.Second)
			for i := range counters {
				if got := counters[i].Load(); math.Abs(float64(got)/float64(limit)-1) > 0.15 {
					t.Errorf("under a limit of %d, one of three sent %d bytes in 3 s", limit, got)
				}
			}
		}
	})
}

func TestLiftingALimitFreesWhatWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Budget
		b.Set(Terms{Limit: 1024})
		p := b.NewPacer()
		p.Book(Out, 1<<30)
		next := p.Book(Out, 1)
		if p.Delay(next) == 0 || !p.State().Holding || p.Delay(p.Book(In, 1)) != 0 {
			t.Error("only what follows in the same direction should wait")
		}
		if b.Set(Terms{}); p.Delay(next) != 0 {
			t.Error("it waits under no limit")
		}
	})
}

func TestAPauseIsNotMadeUpForAndARefundIs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var b Budget
		b.Set(Terms{Limit: 1 << 20})
		p := b.NewPacer()
		p.State()
		time.Sleep(time.Hour)
		began := time.Now()
		if _, err := p.Write(io.Discard, make([]byte, 1<<20), nil); err != nil || time.Since(began) < 900*time.Millisecond {
			t.Errorf("a second's bytes took %v, %v", time.Since(began), err)
		}
		time.Sleep(time.Second)
		p.Book(In, 1<<30)
		next := p.Book(In, 1)
		if p.Refund(In, 1<<30); p.Delay(next) != 0 {
			t.Error("it waits for bytes that never came")
		}
	})
}

func TestTheKernelsSmoothingOfRoundTripsIsUndone(t *testing.T) {
	var tcp TCP
	smoothed := 40_000.0
	tcp.unsmooth(smoothed, 1)
	for range 2 {
		smoothed += (90_000 - smoothed) / 8
	}
	if got, again := tcp.unsmooth(smoothed, 3), tcp.unsmooth(smoothed, 3); math.Abs(got-90_000) > 1 || again != 0 {
		t.Errorf("got %v, and %v with nothing new", got, again)
	}
}
