package export_test

import (
	"syscall"
	"testing"
	"time"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/export"
	. "nbdcpy/transport/internal/transporttest"
)

var blank = make([]byte, diskBytes)

func TestOnlyConnectionsToTheFirstOnesDiskAreReadFrom(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		for _, other := range [][]byte{blank, Noise(2, diskBytes)} {
			ours, stranger := diskWith(Noise(1, diskBytes)), diskWith(other)
			w := work(t, engine, Source, balance(t, 0, ours, stranger).uri, ours.data)
			w.spread(3)
			w.repeatUntilConnections(w.read, 3)
			wantUnused(t, stranger)
		}
	})
}

func TestOnlyConnectionsToTheFirstOnesDiskAreWrittenTo(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		for _, both := range [][2][]byte{{blank, blank}, {blank, Noise(2, diskBytes)}, {Noise(1, diskBytes), Noise(1, diskBytes)}} {
			ours, stranger := diskWith(both[0]), diskWith(both[1])
			w := work(t, engine, Destination, balance(t, 0, ours, stranger).uri, ours.data)
			w.spread(3)
			w.repeatUntilConnections(w.writeAndFlush, 3)
			wantUnused(t, stranger)
			WantBytes(t, ours.clone().data, w.model)
		}
	})
}

func TestACloneThatTakesOverTheAddressLaterIsNotWrittenTo(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		ours := diskWith(blank)
		b := balance(t, distant, ours)
		w := work(t, engine, Destination, b.uri, blank)
		w.spread(2)
		w.repeatUntilConnections(w.writeAndFlush, 2)
		clone := ours.clone()
		b.swap(clone)
		w.spread(3)
		w.repeat(w.writeAndFlush, "the clone is turned away", func() bool { return clone.left.Load() > 0 })
		wantUnused(t, clone)
	})
}

func TestADiskThatAlreadyHasWhatIsWrittenIsNotTakenForOurs(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		finished := diskWith(Noise(1, diskBytes))
		w := work(t, engine, Destination, balance(t, 0, diskWith(blank), finished).uri, finished.data)
		w.spread(2)
		w.repeat(w.rewrite, "several trials", func() bool { return finished.probes.Load() > 5 || finished.requests.Load() > 0 })
		wantUnused(t, finished)
	})
}

func TestADestinationIsReadOverSeveralConnectionsButACloneNeverWhereItIsWritten(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		ours, clone := diskWith(Noise(1, diskBytes)), diskWith(Noise(1, diskBytes))
		w := work(t, engine, Destination, balance(t, 0, ours, clone).uri, ours.data)
		w.spread(2)
		w.repeatUntilConnections(w.read, 2)
		// A write of zeroes starts no trial, so the clone's connection stays.
		clear(w.model[:4*blockBytes])
		for _, do := range []func(){w.rewrite, w.read} {
			w.next = 0
			do()
		}
		w.repeat(w.writeAndFlush, "the clone is turned away", func() bool { return clone.left.Load() > 0 })
		WantBytes(t, clone.clone().data, Noise(1, diskBytes))
	})
}

func TestZeroesAdmitNoConnection(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		for _, side := range []Side{Source, Destination} {
			stranger := diskWith(blank)
			w := work(t, engine, side, balance(t, 0, diskWith(blank), stranger).uri, blank)
			w.spread(2)
			w.Until("the connection is made", func() bool { return export.Links(w.Driver(side)) == 2 })
			for range 8 {
				if w.read(); side == Destination {
					w.rewrite()
				}
			}
			wantUnused(t, stranger)
		}
	})
}

func TestAConnectionThatSeesWritesOnlyAfterAFlushIsAdmittedThen(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		ours := diskWith(blank)
		ours.private = true
		w := work(t, engine, Destination, balance(t, 0, ours).uri, blank)
		w.spread(2)
		w.repeat(w.write, "a write is missed", func() bool { return ours.probes.Load() >= 3 })
		w.repeatUntilConnections(w.writeAndFlush, 2)
		if ours.left.Load() > 0 {
			t.Error("a connection was turned away")
		}
	})
}

func TestASourceThatHasChangedSinceItWasReadStillSpreads(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		ours := diskWith(Noise(1, diskBytes))
		w := work(t, engine, Source, balance(t, 0, ours).uri, ours.data)
		w.read()
		ours.mu.Lock()
		ours.data = Noise(2, diskBytes)
		ours.mu.Unlock()
		w.spread(3)
		awaitConnections(t, w.Caller, Source, 3)
	})
}

func TestAConnectionThatFailsOnProbationIsReplacedAndHarmsNothing(t *testing.T) {
	t.Parallel()
	for name, onProbe := range map[string]func(Peer) (uint32, bool){
		"errors":  func(Peer) (uint32, bool) { return uint32(syscall.EIO), true },
		"hang-up": func(Peer) (uint32, bool) { return 0, false },
		"garbage": func(p Peer) (uint32, bool) { p.Say(Noise(3, 64)); return 0, true },
	} {
		t.Run(name, func(t *testing.T) {
			BothEngines(t, func(t *testing.T, engine string) {
				for _, side := range []Side{Source, Destination} {
					ours, bad := diskWith(Noise(1, diskBytes)), diskWith(Noise(1, diskBytes))
					bad.onProbe = onProbe
					w := work(t, engine, side, balance(t, 0, ours, bad).uri, ours.data)
					w.spread(2)
					w.repeatUntilConnections([]func(){Source: w.read, Destination: w.write}[side], 2)
					wantUnused(t, bad)
				}
			})
		})
	}
}

func TestAnUnansweredProbeIsNoSilenceAndIsGivenUp(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		ours, mute := diskWith(Noise(1, diskBytes)), diskWith(blank)
		mute.onProbe = func(p Peer) (uint32, bool) { <-p.Over; return 0, false }
		w := work(t, engine, Source, balance(t, 0, ours, mute).uri, ours.data)
		w.read()
		w.spread(2)
		w.Until("a probe", func() bool { return mute.probes.Load() > 0 })
		export.PassTime(w.Driver(Source), time.Hour)
		if h := w.Health(Source); h.Quiet != 0 || h.Connections != 1 {
			t.Errorf("%+v", h)
		}
		awaitConnections(t, w.Caller, Source, 2)
	})
}

func TestAReleaseSaysGoodbyeBehindTheProbesThatAreUnderWay(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		ours, released := diskWith(Noise(1, diskBytes)), make(chan struct{})
		ours.onProbe = func(Peer) (uint32, bool) { <-released; return 0, true }
		w := work(t, engine, Source, balance(t, 0, ours).uri, ours.data)
		w.read()
		w.spread(2)
		w.Until("a probe", func() bool { return ours.probes.Load() > 0 })
		w.Submit(Op{Kind: Release})
		w.Turn(0)
		export.SetDisconnectDeadline(w.Driver(Source), Limit)
		close(released)
		w.Next(Lost)
		if n := ours.goodbyes.Load(); n != 2 {
			t.Errorf("%d goodbyes", n)
		}
	})
}

func TestRedialsForStrangersAreBounded(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		ours, stranger := diskWith(Noise(1, diskBytes)), diskWith(blank)
		b := balance(t, 0, ours)
		w := work(t, engine, Source, b.uri, ours.data)
		w.read()
		b.swap(stranger)
		w.spread(2)
		w.Until("the dialling stops", func() bool {
			return stranger.left.Load() > 1 && export.Links(w.Driver(Source)) == 1 && !export.Dialling(w.Driver(Source))
		})
		b.swap(ours)
		export.PassTime(w.Driver(Source), time.Hour)
		awaitConnections(t, w.Caller, Source, 2)
	})
}

func TestRealServersSpread(t *testing.T) {
	t.Parallel()
	for name, serve := range map[string]func(t *testing.T) string{
		"null": func(t *testing.T) string { return Activate(t, "unix", "nbdkit", "null", "1M") },
		"coarse blocks": func(t *testing.T) string {
			return Activate(t, "unix", "nbdkit", "--filter=blocksize-policy", "memory", "1M",
				"blocksize-minimum=16K", "blocksize-preferred=16K", "blocksize-maximum=16K", "blocksize-error-policy=error")
		},
		"tls": func(t *testing.T) string {
			uri, dir := TLSServer(t, "memory", "1M")
			return uri + dir
		},
	} {
		t.Run(name, func(t *testing.T) {
			BothEngines(t, func(t *testing.T, engine string) {
				w := work(t, engine, Destination, serve(t), blank)
				w.spread(3)
				w.repeatUntilConnections(w.write, 3)
			})
		})
	}
}

func TestASubprocessNeedsNoProbation(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		d := Drive(t, Config{Engine: engine, Connections: 3, Endpoints: [2]Endpoint{At("[", "nbdkit", "null", "1M", "]")}})
		d.Connect(Source)
		awaitConnections(t, d, Source, 3)
	})
}
