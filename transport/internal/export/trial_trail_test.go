package export_test

import (
	"testing"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/export"
	. "nbdcpy/transport/internal/transporttest"
)

// settled returns a worker that uses two connections to a distant disk.
func settled(t *testing.T, engine string, side Side) (*worker, *balancer, *disk) {
	ours := diskWith(Noise(1, diskBytes))
	b := balance(t, distant, ours)
	w := workWith(t, Config{Engine: engine, Connections: 2}, side, b.uri, ours.data)
	w.repeatUntilConnections([]func(){Source: w.read, Destination: w.writeAndFlush}[side], 2)
	return w, b, ours
}

// reconnect has the next generation's first connection lead to one disk, and the others to another.
func (w *worker) reconnect(b *balancer, first, others *disk) {
	export.DialOneByOne(w.Driver(w.side))
	_ = w.Lose(Drop, w.side)
	b.swap(first)
	w.Connect(w.side)
	b.swap(others)
}

func TestConnectionsToADistantServerRejoinWithoutNewEvidence(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		for _, side := range []Side{Source, Destination} {
			w, _, _ := settled(t, engine, side)
			for range 2 {
				_ = w.Lose(Drop, side)
				w.Connect(side)
				awaitConnections(t, w.Caller, side, 2)
			}
			w.read()
		}
	})
}

func TestTheFirstRequestsDoNotWaitLongForProbesThatGoUnanswered(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		w, b, ours := settled(t, engine, Source)
		_ = w.Lose(Drop, Source)
		mute := ours.clone()
		mute.onProbe = func(p Peer) (uint32, bool) { <-p.Over; return 0, false }
		b.swap(mute)
		w.Connect(Source)
		w.Submit(Op{Kind: Lock})
		w.Next(Done)
		if !export.Probing(w.Driver(Source)) {
			t.Error("the request waited for the probes")
		}
	})
}

func TestAStrangerDoesNotJoinASourceThatReconnects(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		w, b, ours := settled(t, engine, Source)
		stranger := diskWith(Noise(2, diskBytes))
		w.reconnect(b, ours, stranger)
		w.repeat(w.read, "the stranger is turned away", func() bool { return stranger.left.Load() > 0 })
	})
}

func TestACloneDoesNotJoinADestinationThatReconnects(t *testing.T) {
	t.Parallel()
	for name, prepare := range map[string]func(w *worker, ours *disk) (first, clone *disk){
		"made before the last write": func(w *worker, ours *disk) (*disk, *disk) {
			clone := ours.clone()
			w.writeAndFlush()
			return ours, clone
		},
		"made before a write that the server lost": func(w *worker, ours *disk) (*disk, *disk) {
			first, clone := ours.clone(), ours.clone()
			w.write()
			return first, clone
		},
		"made during a long outage": func(w *worker, ours *disk) (*disk, *disk) {
			export.AgeTrail(w.Driver(Destination))
			return ours, ours.clone()
		},
	} {
		t.Run(name, func(t *testing.T) {
			BothEngines(t, func(t *testing.T, engine string) {
				w, b, ours := settled(t, engine, Destination)
				first, clone := prepare(w, ours)
				w.reconnect(b, first, clone)
				w.Until("the trail is followed", func() bool { return export.Links(w.Driver(Destination)) == 2 && !export.Probing(w.Driver(Destination)) })
				w.repeat(w.writeAndFlush, "the clone is turned away", func() bool { return clone.left.Load() > 0 || clone.requests.Load() > 0 })
				wantUnused(t, clone)
			})
		})
	}
}
