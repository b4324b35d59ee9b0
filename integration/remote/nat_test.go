package remote

import (
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

func TestDirectConnectionsPassNAT(t *testing.T) {
	t.Parallel()
	const private, port = "198.19.0.5", "7000"
	for name, client := range map[string]string{"ssh's own socket": `exec ssh "$@"`, "behind a wrapper": `ssh "$@"; exit`} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			link := wan.New(b, wan.Shape{BitsPerSecond: 100e6, RoundTrip: 2 * time.Millisecond})
			link.Far.Tool("ip", "address", "add", private, "dev", "lo")
			link.Far.Tool("nft", "table ip nat { chain in { type nat hook prerouting priority -100; dnat to "+private+"; }; }")
			s, src, dst := link.Far.SSHD(private), b.Dense(MiB), b.Path(".img")
			ssh := b.Program(b.Dir, "client", client) + " -F " + s.Config + " -o HostName=" + wan.FarAddress
			p := slowly(b, "--ssh", ssh, "--direct", port, src, "far:"+dst)
			b.Await(p, "two direct connections", func(st testbed.Status) bool {
				return st.Destination.Connections >= 2 && strings.Count(link.Far.Tool("ss", "-tnH", "state", "established", "sport", port), "\n") >= 2
			})
			b.Run(testbed.OK, "throttle", "0")
			p.Expect(testbed.OK)
			b.Same(src, dst)
		})
	}
}
