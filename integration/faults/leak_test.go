package faults

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// gauge reads a metric without labels, or -1 if there is none yet.
func gauge(address, name string) float64 {
	value := -1.0
	response, err := http.Get("http://" + address + "/metrics")
	if err != nil {
		return value
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body)
	if _, rest, found := strings.Cut(string(page), "\n"+name+" "); found {
		_, _ = fmt.Sscan(rest, &value)
	}
	return value
}

func TestAThousandReconnectsLeakNoGoroutineOrDescriptor(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		// Progress between cuts keeps the backoff short, and one page in each
		// block makes progress cheap.
		const blocks, rounds = 8000, 500
		src, dst, page := b.Blank(blocks*MiB), b.Blank(blocks*MiB), b.Noise(4*KiB)
		for block := range int64(blocks) {
			b.Poke(src, block*MiB, page)
		}
		in, out := b.Link(b.Source(src), testbed.Shape{}), b.Link(b.Export(dst, "--filter=fua", "fuamode=discard"), testbed.Shape{})
		address := "127.0.0.1:" + b.FreePort("127.0.0.1")
		p := b.Start("run", "--metrics", address, "--rate=256K", "--checkpoint=1ms", "-C2", in.URI, out.URI)
		var confirmed int64
		advance := func() {
			sent := out.Carried(testbed.ToServer)
			p.Until("a write", func() bool { return out.Carried(testbed.ToServer) >= sent+4*KiB })
			confirmed = b.AwaitConfirmed(p, confirmed+1).ConfirmedBytes
		}
		usage := func() (goroutines float64, open int) { return gauge(address, "go_goroutines"), len(b.Descriptors(p)) }

		b.AwaitConfirmed(p, 8*MiB)
		goroutines, open := usage()
		if goroutines < 1 {
			b.Fatalf("no go_goroutines among the metrics")
		}
		for reconnects := 0; reconnects < 2*rounds; {
			for range (2*rounds - reconnects + 1) / 2 {
				in.Cut()
				out.Cut()
				advance()
			}
			s := b.Status()
			reconnects = s.Source.Reconnects + s.Destination.Reconnects
		}
		const slack = 10 // Pebble's files and workers come and go
		p.Until("goroutines and descriptors to return to their first number", func() bool {
			nowGoroutines, nowOpen := usage()
			return nowGoroutines > 0 && nowGoroutines <= goroutines+slack && nowOpen <= open+slack
		})
		p.Kill()
		for _, r := range b.Status().Confirmed {
			for at := r[0]; at < r[0]+r[1]; at += MiB {
				if !bytes.Equal(b.Peek(dst, at, 4*KiB), page) {
					b.Fatalf("wrong data at byte %d", at)
				}
			}
		}
	})
}
