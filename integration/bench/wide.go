package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

const (
	wideSize      = 192 * mib
	wideMemoryMiB = 64
	// lateShare is how much of the traffic may arrive late before a row is in doubt.
	lateShare = 0.05
)

var wideShape = wan.Shape{BitsPerSecond: 100e6, RoundTrip: 100 * time.Millisecond}

// wideLink is what ails a link of wideShape, and what nbdcpy should achieve on it.
type wideLink struct {
	loss    float64
	trouble func(*wan.Link)
	every   time.Duration
	overSSH bool
	// firewalled closes every port but that of ssh.
	firewalled bool

	leastGoodput float64
	mostOnWire   float64 // 0 is no target
}

// crossing is one program's copy over a wideLink.
type crossing struct {
	workload string
	link     wideLink
	data     wan.Direction
	program
	cost
	// goodput is a share of the link's rate, and onWire one of the image.
	goodput, onWire float64
	late            bool
}

// run lets each program push and pull at once, on two links. A full link takes a
// third of a core, so the next program waits, but only as long as a full link
// would need: a copy that is slower than that leaves the CPU free.
func (w wideLink) run(t *trial) {
	size := t.scaled(wideSize)
	src, programs := t.Dense(size), t.wanted([]program{nbdcpy("nbdcpy", subject, "run"), nbdcopy, qemuImg})
	headStart := time.Duration(8*size) * time.Second / time.Duration(wideShape.BitsPerSecond)
	var crossings [2][]crossing // by direction, then program
	for data := range crossings {
		for _, p := range programs {
			crossings[data] = append(crossings[data], crossing{workload: t.Name(), link: w, data: wan.Direction(data), program: p})
		}
	}
	var all sync.WaitGroup
	// The peers go first, since it is they that run into the limit.
	for i := range slices.Backward(programs) {
		var pair sync.WaitGroup
		for data := range crossings {
			c := &crossings[data][i]
			pair.Go(func() { t.sub(c.direction()+"/"+c.name, func(t *trial) { c.copy(t, src) }) })
		}
		done := make(chan struct{})
		all.Go(func() {
			pair.Wait()
			close(done)
		})
		select {
		case <-done:
		case <-time.After(headStart):
		}
	}
	all.Wait()
	t.report.crossings = slices.Concat(t.report.crossings, crossings[wan.ToFar], crossings[wan.ToNear])
}

// across returns the endpoints for a copy between two images over a link, and the far host's sshd if that has one.
func (t *trial) across(link *wan.Link, overSSH bool, data wan.Direction, src, dst string) (from, to string, sshd *testbed.SSHD) {
	switch {
	case !overSSH && data == wan.ToFar:
		return t.Source(src).URI, link.Export(dst).URI, nil
	case !overSSH:
		return link.Source(src).URI, t.Export(dst).URI, nil
	}
	sshd = link.Far.SSHD(wan.FarAddress)
	if t.trust(sshd); data == wan.ToFar {
		return src, "far:" + dst, sshd
	}
	return "far:" + src, dst, sshd
}

func (c *crossing) copy(t *trial, src string) {
	shape, size := wideShape, t.Size(src)
	shape.Loss = c.link.loss
	link, dst := wan.New(t.Bed, shape), t.Blank(size)
	from, to, sshd := t.across(link, c.link.overSSH, c.data, src, dst)
	if c.link.firewalled {
		link.Firewall(sshd.Port)
	}
	if c.link.trouble != nil {
		link.Every(c.link.every, func() { c.link.trouble(link) })
	}
	c.cost = t.attempt(c.program, t.report.wideLimit, from, to)
	traffic := link.Traffic(c.data)
	t.Logf("%s, %d connections, %+v", c.time(), link.Connections(), traffic)
	if c.stopped || c.failed {
		return
	}
	t.Same(src, dst)
	c.goodput = 8 * float64(size) / c.seconds / float64(shape.BitsPerSecond)
	c.onWire = float64(traffic.OfferedBytes) / float64(size)
	c.late = float64(traffic.LateBytes) > lateShare*float64(traffic.OfferedBytes)
}

func (c *crossing) direction() string {
	if c.data == wan.ToFar {
		return "push"
	}
	return "pull"
}

func (c *crossing) row() row {
	r := row{c.workload, c.direction(), c.name}
	switch {
	case c.stopped:
		return append(r, "not done in "+quantity(c.seconds, "s"), "", "", c.verdict())
	case c.failed:
		return append(r, "exits after "+quantity(math.Round(c.seconds), "s"), "", "", c.verdict())
	}
	goodput := fmt.Sprintf("%.2f", c.goodput)
	if c.late {
		goodput += " (busy machine)"
	}
	return append(r, goodput, fmt.Sprintf("%.2f", c.onWire), quantity(math.Round(c.peakMiB), "MiB"), c.verdict())
}

func (c *crossing) verdict() string {
	if c.role != subject {
		return ""
	}
	goodput := verdict(fmt.Sprintf("goodput ≥ %.2f", c.link.leastGoodput), c.goodput >= c.link.leastGoodput)
	if c.stopped {
		return goodput
	}
	verdicts := []string{goodput}
	if most := c.link.mostOnWire; most > 0 {
		verdicts = append(verdicts, verdict(fmt.Sprintf("wire ≤ %.2f", most), c.onWire <= most))
	}
	memory := float64(wideMemoryMiB)
	if c.link.overSSH {
		memory = sshMemoryMiB
	}
	return strings.Join(append(verdicts, verdict("memory ≤ "+quantity(memory, "MiB"), c.peakMiB <= memory)), "; ")
}
