package serving

import (
	"slices"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

// servedCopy is a Copy under serve. Clients should see the image want.
type servedCopy struct {
	*fixture.Copy
	socket, uri, want string
}

func newServedCopy(b *testbed.Bed, size int64) *servedCopy {
	c := &servedCopy{Copy: fixture.NewCopy(b, size, testbed.Shape{}, testbed.Shape{}), socket: b.Path(".sock")}
	c.uri, c.want = testbed.UnixURI(c.socket), b.Clone(c.Src)
	return c
}

func (c *servedCopy) serve(flags ...string) *servedCopy {
	c.Helper()
	return c.open("serve", slices.Concat(flags, []string{"--checkpoint=20ms", "--listen", c.uri, c.In.URI, c.Out.URI})...)
}

// open starts a verb, and waits for its export.
func (c *servedCopy) open(verb string, args ...string) *servedCopy {
	c.Helper()
	c.Process = c.Start(verb, args...)
	c.AwaitExport(c.Process, c.uri)
	return c
}

// complete waits for the background copy, stops it, cuts the destination's
// power, and expects what clients should have seen.
func (c *servedCopy) complete() {
	c.Helper()
	c.AwaitConfirmed(c.Process, c.Bytes)
	c.Run(testbed.OK, "stop")
	c.Process.Expect(testbed.OK)
	c.DstServer.Kill()
	c.Same(c.want, c.Dst)
}
