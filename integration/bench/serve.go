package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"nbdcpy/integration/internal/testbed"
)

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func (t *trial) serve(source, destination string) (p *testbed.Process, socket string) {
	socket = t.Path(".sock")
	return t.Start("serve", "--listen", testbed.UnixURI(socket), source, destination), socket
}

func serveStart(t *trial) {
	const size = 16 * tib
	t.atMost("from the start to the first answered read", t.repeat(func(t *trial) float64 {
		source, destination := t.synthetic("pattern", size), t.Export(t.Blank(size))
		began := time.Now()
		t.connect(t.serve(source.URI, destination.URI)).readPatternPage(size / 2)
		return milliseconds(time.Since(began))
	}), 200, "ms")
}

func serveCold(t *trial) {
	const size = tib
	link := t.Link(t.synthetic("pattern", size), near)
	p, socket := t.serve(link.URI, t.Export(t.Blank(size)).URI)
	c := t.connect(p, socket)
	t.poll(p, "the background copy", func() bool { return link.Carried(testbed.ToClient) >= t.scaled(128*mib) })

	latencies := make([]float64, 10*t.report.runs)
	began, carried := time.Now(), link.Carried(testbed.ToClient)
	for i := range latencies {
		// The pause lets the background copy fill the link again.
		time.Sleep(100*time.Millisecond + time.Duration(t.Rand.Int64N(int64(100*time.Millisecond))))
		asked := time.Now()
		c.readPatternPage(size/2 + t.Rand.Int64N(size/2/(4*kib))*4*kib)
		latencies[i] = milliseconds(time.Since(asked))
	}
	allowed := milliseconds(2*near.RoundTrip) + 1000*mib/float64(near.Rate)
	t.atMost("median read", median(latencies), allowed, "ms")
	t.note("slowest read", slices.Max(latencies), "ms")
	t.note("source link meanwhile, of 100 MiB/s", float64(link.Carried(testbed.ToClient)-carried)/mib/time.Since(began).Seconds(), "MiB/s")
	t.atMost("peak memory", t.peakMiB(p), 256+64, "MiB")
}

func (t *trial) peakMiB(p *testbed.Process) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	t.Must(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var peakKiB float64
	_, err = fmt.Sscan(rest, &peakKiB)
	t.Must(err)
	return peakKiB / 1024
}

func serveWarm(t *trial) {
	size := t.scaled(gib)
	src := t.Dense(size)
	destination := t.Export(t.Blank(size))
	p, socket := t.serve(t.Source(src).URI, destination.URI)
	t.AwaitConfirmed(p, size)
	ours, theirs := testbed.UnixURI(socket), t.Nbdkit("nbd", "socket="+destination.Socket).URI
	t.Tool("qemu-img", "compare", "-f", "raw", "-F", "raw", src, ours)

	for _, load := range []struct{ name, options string }{
		{"4 KiB at random, 1 in flight", "--rw=randread --bs=4k --iodepth=1"},
		{"4 KiB at random, 16 in flight", "--rw=randread --bs=4k --iodepth=16"},
		{"1 MiB in order, 4 in flight", "--rw=read --bs=1m --iodepth=4"},
	} {
		var rates [2][]float64
		for range t.report.runs {
			for i, uri := range []string{ours, theirs} {
				rates[i] = append(rates[i], t.fio(uri, load.options))
			}
		}
		t.note(load.name+": nbdcpy", median(rates[0]), "MiB/s")
		t.note(load.name+": nbdkit", median(rates[1]), "MiB/s")
		t.atLeast(load.name+": ratio", median(rates[0])/median(rates[1]), 0.8, "×")
	}
	t.atMost("peak memory", t.peakMiB(p), 256+64, "MiB")
}

// fio returns the rate of reading in MiB/s.
func (t *trial) fio(uri, options string) float64 {
	output := t.Path(".json")
	t.Tool("fio", append(strings.Fields(options), "--name=reads", "--ioengine=nbd", "--uri="+uri, "--time_based",
		fmt.Sprintf("--runtime=%dms", max(2000/t.report.shrink, 200)), "--output-format=json", "--output="+output)...)
	text, err := os.ReadFile(output)
	t.Must(err)
	var result struct {
		Jobs [1]struct {
			Read struct {
				BytesPerSecond float64 `json:"bw_bytes"`
			}
		}
	}
	// fio's nbd engine puts a line of its own first.
	_, object, _ := strings.Cut(string(text), "{")
	t.Must(json.Unmarshal([]byte("{"+object), &result))
	return result.Jobs[0].Read.BytesPerSecond / mib
}
