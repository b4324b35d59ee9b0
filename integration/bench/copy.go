package main

import (
	"fmt"
	"strings"
	"time"

	"nbdcpy/integration/internal/testbed"
)

const denseSize = 2 * gib

// The peers keep their defaults, but for what makes them flush and write out of order.
var (
	nbdcopy = program{"nbdcopy", peer, []string{"nbdcopy", "--flush"}}
	qemuImg = program{"qemu-img", peer, strings.Fields("qemu-img convert -n -W -t writeback -f raw -O raw")}
)

func copiers(others ...program) []program {
	return append([]program{
		nbdcpy("nbdcpy", subject, "run"),
		nbdcpy("nbdcpy, portable engine", variant, "run", "--engine=portable"),
		nbdcpy("nbdcpy, journal-sync always", variant, "run", "--journal-sync=always"),
	}, others...)
}

// A route serves an image with nbdkit, and returns its URI.
type route func(t *trial, image string, args ...string) string

func overUnix(t *trial, image string, args ...string) string { return t.Export(image, args...).URI }

func overTCP(t *trial, image string, args ...string) string {
	return t.NbdkitTCP("127.0.0.1", testbed.FileArgs(image, args...)...).URI
}

func over(shape testbed.Shape) route {
	return func(t *trial, image string, args ...string) string {
		return t.Link(t.Export(image, args...), shape).URI
	}
}

// copyRace copies src to a destination that is made for each run, and compares them.
func (t *trial) copyRace(target float64, programs []program, via route, src string, destination func(*trial) string) race {
	return t.race(target, programs, func(t *trial, p program) cost {
		dst := destination(t)
		c := t.measure(p, via(t, src, "-r"), via(t, dst))
		if !c.stopped {
			t.Same(src, dst)
		}
		return c
	})
}

// usedImage is a destination whose pages exist already, so that the copy is
// timed and not the kernel's allocator. Each run finds every block wrong.
func (t *trial) usedImage(size int64) func(*trial) string {
	image := t.Dense(size)
	return func(t *trial) string {
		stain := t.Noise(4 * kib)
		for at := int64(0); at < size; at += mib {
			t.Poke(image, at+t.Rand.Int64N(mib-4*kib), stain)
		}
		return image
	}
}

func blankImage(size int64) func(*trial) string {
	return func(t *trial) string { return t.Blank(size) }
}

func (t *trial) denseRace(target float64, programs []program, via route) race {
	size := t.scaled(denseSize)
	return t.copyRace(target, programs, via, t.Dense(size), t.usedImage(size))
}

func dense(via route, target float64) func(*trial) {
	return func(t *trial) { t.denseRace(target, copiers(nbdcopy, qemuImg), via) }
}

func denseOverUnix(t *trial) {
	for _, e := range t.denseRace(0.85, copiers(nbdcopy, qemuImg), overUnix).entries {
		if e.role == subject {
			c := e.median()
			t.atMost("peak memory", c.peakMiB, 64, "MiB")
			t.atMost("checksums and journal, replayed alone, as a share of the copy's time",
				100*t.repeat(bookkeeping)/c.seconds, 10, "%")
		}
	}
}

func sparse(size int64, via route, target float64) func(*trial) {
	return func(t *trial) {
		size := t.scaled(size)
		src := t.Sparse(size, int(t.scaled(256*mib)/mib))
		t.copyRace(target, copiers(nbdcopy, qemuImg), via, src, blankImage(size))
	}
}

func fragmented(t *trial) {
	size := t.scaled(gib)
	t.copyRace(0.85, copiers(nbdcopy, qemuImg), overUnix, t.Mixed(size), blankImage(size))
}

func realDisk(t *trial) {
	size := t.scaled(denseSize)
	t.copyRace(0, copiers(nbdcopy, qemuImg), overUnix, t.Dense(size), func(t *trial) string { return t.disk.Blank(size) })
}

func overTLS(t *trial) {
	keys := t.Certificates("127.0.0.1", time.Now().AddDate(0, 0, 1))
	t.denseRace(1, []program{nbdcpy("nbdcpy", subject, "run"), nbdcopy}, func(t *trial, image string, args ...string) string {
		plain := overTCP(t, image, append(args, "--tls=require", "--tls-certificates="+keys)...)
		return "nbds" + strings.TrimPrefix(plain, "nbd") + "/?tls-certificates=" + keys
	})
}

func scale(t *trial) {
	var costs []cost
	for _, size := range []int64{t.scaled(10 * gib), t.scaled(100 * gib)} {
		var c cost
		var journalBytes int64
		t.sub("copy", func(t *trial) {
			c = t.measure(nbdcpy("nbdcpy", subject, "run"), t.synthetic("pattern", size).URI, t.synthetic("null", size).URI)
			if s := t.Status(); s.ConfirmedBytes != size {
				t.Fatalf("confirmed %d of %d bytes", s.ConfirmedBytes, size)
			}
			journalBytes = t.Allocated(t.Journal)
		})
		name := quantity(float64(size)/gib, "GiB")
		t.note(name+": time", c.seconds, "s")
		t.atMost(name+": peak memory", c.peakMiB, 64, "MiB")
		t.atMost(name+": journal", float64(journalBytes)/mib, journalBudgetMiB(size), "MiB")
		costs = append(costs, c)
	}
	t.note("time for ten times the data", costs[1].seconds/costs[0].seconds, "×")
	t.note("memory for ten times the data", costs[1].peakMiB/costs[0].peakMiB, "×")
}

// synthetic starts an nbdkit plugin that stores nothing.
func (t *trial) synthetic(plugin string, size int64, args ...string) *testbed.Server {
	return t.Nbdkit(append([]string{plugin, fmt.Sprint("size=", size)}, args...)...)
}
