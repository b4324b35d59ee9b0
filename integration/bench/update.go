package main

import (
	"fmt"
	"strings"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

var rsyncDelta = program{"rsync", peer, strings.Fields("rsync --inplace --fsync --no-whole-file --ignore-times")}

// scatter rewrites one in a hundred pieces of an image. It returns their list, and their bytes.
func (t *trial) scatter(image string, piece int64) (list string, bytes int64) {
	var lines strings.Builder
	pieces := int(t.Size(image) / piece)
	for _, n := range t.Rand.Perm(pieces)[:max(pieces/100, 1)] {
		t.Poke(image, int64(n)*piece, t.Noise(piece))
		fmt.Fprintln(&lines, int64(n)*piece, piece)
		bytes += piece
	}
	return t.File(".txt", lines.String()), bytes
}

// update brings an older copy up to date across the wide link, and returns what crossed that in both directions.
func (t *trial) update(p program, data wan.Direction, src, older string) (c cost, crossed int64) {
	t.sub(p.name, func(t *trial) {
		link, dst := wan.New(t.Bed, wideShape), t.Clone(older)
		t.trust(link.Far.SSHD(wan.FarAddress))
		from, to := src, "far:"+dst
		if data == wan.ToNear {
			from, to = "far:"+src, dst
		}
		c = t.measure(p, from, to)
		crossed = link.Traffic(wan.ToFar).OfferedBytes + link.Traffic(wan.ToNear).OfferedBytes
		t.Same(src, dst)
	})
	return c, crossed
}

// adoption runs once each way, since the bytes that it counts hardly vary.
func adoption(piece int64, mostPercent float64) func(*trial) {
	return func(t *trial) {
		src := t.Dense(t.scaled(sshSize))
		older := t.Clone(src)
		t.scatter(src, piece)
		for _, data := range []wan.Direction{wan.ToFar, wan.ToNear} {
			for _, p := range t.wanted([]program{nbdcpy("nbdcpy", subject, "sync"), rsyncDelta}) {
				c, crossed := t.update(p, data, src, older)
				what, percent := (&crossing{data: data}).direction()+", "+p.name, 100*float64(crossed)/float64(t.Size(src))
				if t.note(what+": time", c.seconds, "s"); p.role == subject {
					t.atMost(what+": share of the image on the wire", percent, mostPercent, "%")
				} else {
					t.note(what+": share of the image on the wire", percent, "%")
				}
			}
		}
	}
}

// listedChanges has no peer: rsync cannot write to an export.
func listedChanges(t *trial) {
	size := t.scaled(denseSize)
	src, dst := t.Dense(size), t.Blank(size)
	out := t.Link(t.Export(dst), testbed.Shape{})
	t.Run(testbed.OK, "run", src, out.URI)
	list, changed := t.scatter(src, 64*kib)
	sent := out.Carried(testbed.ToServer)
	c := t.measure(nbdcpy("nbdcpy", subject, "sync", "--changed", list))
	t.Same(src, dst)
	t.note("time", c.seconds, "s")
	t.atMost("bytes sent for each that changed", float64(out.Carried(testbed.ToServer)-sent)/float64(changed), 1.5, "")
}

func compareDisks(via func(*trial, string) string) func(*trial) {
	return func(t *trial) {
		src := t.Dense(t.scaled(denseSize))
		a, b := via(t, src), via(t, t.Clone(src))
		t.race(1, []program{nbdcpy("nbdcpy verify SRC DST", subject, "verify"), {"qemu-img compare", peer, strings.Fields("qemu-img compare -f raw -F raw")}},
			func(t *trial, p program) cost { return t.measure(p, a, b) })
	}
}

func asFile(_ *trial, image string) string { return image }

func asExport(t *trial, image string) string { return t.Source(image).URI }
