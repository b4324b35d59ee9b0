package main

import (
	"fmt"
	"strings"

	"nbdcpy/integration/internal/testbed"
)

func verify(t *trial) {
	size := t.scaled(denseSize)
	source, destination := t.Source(t.Dense(size)).URI, t.Export(t.Blank(size)).URI
	t.Run(testbed.OK, "run", source, destination)
	job := t.Journal
	t.race(1, []program{
		nbdcpy("nbdcpy verify", subject, "verify"),
		nbdcpy("nbdcpy verify --compare", variant, "verify", "--compare"),
		{"qemu-img compare", peer, append(strings.Fields("qemu-img compare -f raw -F raw"), source, destination)},
	}, func(t *trial, p program) cost {
		t.Journal = job
		return t.measure(p)
	})
}

// syncPass runs once each way, since the bytes that it counts do not vary.
func syncPass(t *trial) {
	size := max(t.scaled(denseSize), 100*mib)
	qcow2 := t.Path(".qcow2")
	t.sub("image", func(t *trial) { t.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", t.Dense(size), qcow2) })
	dst := t.Blank(size)
	out := t.Link(t.Export(dst), testbed.Shape{})
	t.Run(testbed.OK, "run", "[", "qemu-nbd", "-r", "-f", "qcow2", qcow2, "]", out.URI)

	for pass, how := range []string{"by checksums", "by bitmap"} {
		bitmap := fmt.Sprint("pass", pass)
		t.Tool("qemu-img", "bitmap", "--add", qcow2, bitmap)
		writes := []string{"-f", "qcow2", qcow2}
		for _, block := range t.Rand.Perm(int(size / mib))[:size/mib/100] {
			writes = append(writes, "-c", fmt.Sprintf("write -P %d %dM 1M", pass+1, block))
		}
		t.Tool("qemu-io", writes...)

		source := t.QemuNBD(qcow2, "qcow2", "-r", "-t", "-B", bitmap)
		in, sent := t.Link(source, testbed.Shape{}), out.Carried(testbed.ToServer)
		p := nbdcpy("nbdcpy", subject, "sync", "--source", in.URI)
		if pass == 1 {
			p.words = append(p.words, "--bitmap", bitmap)
		}
		c := t.measure(p)
		source.Kill()
		t.Tool("qemu-img", "compare", "-f", "qcow2", "-F", "raw", qcow2, dst)

		percent := func(bytes int64) float64 { return 100 * float64(bytes) / float64(size) }
		t.note(how+": time", c.seconds, "s")
		t.atMost(how+": share of the image sent", percent(out.Carried(testbed.ToServer)-sent), 1.1, "%")
		if read := percent(in.Carried(testbed.ToClient)); pass == 1 {
			t.atMost(how+": share of the image read", read, 1.1, "%")
		} else {
			t.note(how+": share of the image read", read, "%")
		}
	}
}
