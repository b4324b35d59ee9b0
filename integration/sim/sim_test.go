package sim

import (
	"flag"
	"fmt"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	oneSeed   = flag.Uint64("seed", 0, "replay this seed, with a trace")
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seeds     = flag.Uint64("seeds", defaultSeeds(), "how many seeds to run")
	until     = flag.String("until", "", "stop at the first failure that matches this, and not at the tenth")
)

// defaultSeeds is small under the race detector, which has one goroutine to
// watch here and slows it tenfold.
func defaultSeeds() uint64 {
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return 50
	}
	return 2000
}

// play runs one seed, and returns its world and the promise that it broke.
func play(seed uint64, trace func(string, ...any)) (w *world, err error) {
	w = newWorld(seed)
	w.trace = trace
	defer func() {
		switch r := recover().(type) {
		case nil:
		case violation:
			err = fmt.Errorf("seed %d: broken promise: %s", seed, r)
		default:
			err = fmt.Errorf("seed %d: panic: %v\n%s", seed, r, debug.Stack())
		}
	}()
	switch {
	case seed >= crashingSeeds:
		w.crashHelper()
	case seed >= contestedSeeds:
		w.contend()
	default:
		w.live()
	}
	return w, nil
}

func TestPromisesHoldThroughEveryFault(t *testing.T) {
	if *oneSeed != 0 {
		if _, err := play(*oneSeed, t.Logf); err != nil {
			t.Fatal(err)
		}
		return
	}
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	var next atomic.Uint64
	var crashes, failures atomic.Int64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < *seeds && failures.Load() < 10; i = next.Add(1) - 1 {
				w, err := play(*firstSeed+i, nil)
				if err == nil && i%farEvery == 0 {
					_, err = play(farSeeds+*firstSeed+i, nil)
				}
				if err == nil && i%contestedEvery == 0 {
					_, err = play(contestedSeeds+*firstSeed+i, nil)
				}
				if err == nil && i%crashingEvery == 0 {
					_, err = play(crashingSeeds+*firstSeed+i, nil)
				}
				if crashes.Add(int64(w.crashes)); err != nil {
					if *until == "" {
						failures.Add(1)
					} else if regexp.MustCompile(*until).MatchString(err.Error()) {
						failures.Add(10)
					}
					t.Error(err)
				}
			}
		})
	}
	workers.Wait()
	t.Logf("%d seeds, %d crashes survived", *seeds, crashes.Load())
	if *seeds >= 50 && crashes.Load() == 0 {
		t.Error("nothing crashed")
	}
}

func TestASeedReplaysExactly(t *testing.T) {
	for seed := uint64(1); seed <= 8; seed++ {
		var traces [2][]string
		for i := range traces {
			if _, err := play(seed, func(format string, args ...any) { traces[i] = append(traces[i], fmt.Sprintf(format, args...)) }); err != nil {
				t.Fatal(err)
			}
		}
		if len(traces[0]) == 0 || !slices.Equal(traces[0], traces[1]) {
			t.Errorf("seed %d ran in two ways", seed)
		}
	}
}
