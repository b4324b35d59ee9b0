package serving

import (
	"slices"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

// rarely leaves only the flushes that something waits for.
const rarely = "--checkpoint=1h"

// cachingCommand serves an image, and loses every unflushed write when it is killed.
func cachingCommand(image string, args ...string) []string {
	return slices.Concat([]string{"[", "nbdkit"}, args, testbed.FileArgs(image, "--filter=cache", "cache=writeback"), []string{"]"})
}

func (g *guest) zero(offset, length int64) {
	g.Helper()
	g.Poke(g.want, offset, make([]byte, length))
	g.put(guestRequest(scripted.Zero, 0, offset, length))
	g.answered(0)
}

func TestAnAnsweredWriteOutlivesAKill(t *testing.T) {
	t.Parallel()
	for name, destination := range map[string]func(*servedCopy) []string{
		"file":         func(c *servedCopy) []string { return []string{c.Dst} },
		"stock server": func(c *servedCopy) []string { return []string{c.Out.URI} },
		"command":      func(c *servedCopy) []string { return cachingCommand(c.Dst) },
		"qcow2 image": func(c *servedCopy) []string {
			c.Dst = c.Path(".qcow2")
			return []string{"-O", "qcow2", c.Dst}
		},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := newServedCopy(b, 4*MiB)
			c.open("serve", append([]string{rarely, "--no-background", "--listen", c.uri, c.In.URI}, destination(c)...)...)
			// Each write is the last before its kill, so that no other brings a flush.
			for _, write := range []func(*guest){
				func(g *guest) { g.write(MiB+5, 5000, 0) },
				func(g *guest) { g.write(2*MiB, MiB, 0) },
				func(g *guest) { g.zero(3*MiB, MiB) },
				func(g *guest) { g.write(3*MiB+64*KiB, 64*KiB, 0) },
			} {
				write(c.guest())
				c.Process.Kill()
				b.AwaitUnlocked(c.Dst)
				c.open("resume", rarely)
			}
			c.guest().read(0, c.Bytes)
		})
	}
}

func TestAFlushAfterAResumeSavesTheWritesFromBeforeIt(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, MiB)
	c.open("serve", rarely, "--listen", c.uri, c.In.URI, c.Out.URI)
	b.AwaitConfirmed(c.Process, c.Bytes)
	c.guest().write(5, 5000, 0)
	c.Process.Kill()
	c.open("resume", rarely).guest().flush()
	c.Process.Kill()
	c.DstServer.Kill()
	b.Same(c.want, c.Dst)
}

func TestStopFailsAWriteThatCannotReachTheDestination(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, MiB).serve()
	b.AwaitConfirmed(c.Process, c.Bytes)
	g := c.guest()
	c.Out.Down()
	g.beginWrite(5, 5000, 0)
	b.AwaitLive(c.Process, "the write to queue", func(l testbed.Live) bool { return l.QueuedBytes > 0 })
	c.Process.Signal(syscall.SIGTERM)
	g.answered(syscall.ESHUTDOWN)
	c.Process.Expect(testbed.OK) // all is copied, and no answered write is at risk
}

func TestStopSaysThatAnAnsweredWriteMayBeLostIfItCannotFlush(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, MiB)
	c.open("serve", rarely, "--listen", c.uri, c.In.URI, c.Out.URI)
	b.AwaitConfirmed(c.Process, c.Bytes)
	c.guest().write(5, 5000, 0)
	c.Out.Down()
	c.Process.Signal(syscall.SIGTERM)
	c.Process.Expect(testbed.Unfinished).Says("1 writes that clients had not flushed may be lost")
}

func TestTheExportOffersFlushesOnlyOverADestinationThatCanKeepThem(t *testing.T) {
	t.Parallel()
	for name, to := range map[string]struct {
		flags   uint16
		offered string
	}{"neither": {0, "false"}, "FLUSH": {scripted.CanFlush, "true"}, "FUA": {scripted.CanFUA, "true"}} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := newServedCopy(b, MiB)
			server := scripted.Start(b, c.Dst, scripted.Config{Flags: to.flags})
			for _, words := range [][]string{{"serve", "--no-background", "--listen", c.uri, c.In.URI, server.URI}, {"resume"}} {
				c.open(words[0], words[1:]...)
				b.Launch(b.Command("nbdinfo", c.uri)).Expect(0).Says("can_flush: "+to.offered, "can_fua: "+to.offered, "can_multi_conn: true")
				c.Process.Kill()
			}
		})
	}
}

func TestAWriteToAnExportedCommandOutlivesAKill(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"with FUA": nil, "without": {"--filter=fua"}} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			c := newServedCopy(b, MiB)
			c.want = b.Clone(c.Dst)
			p := b.Exec(append([]string{"export", "--writable", "--listen", c.uri}, cachingCommand(c.Dst, args...)...)...)
			b.AwaitExport(p, c.uri)
			c.guest().write(5, 5000, 0)
			p.Kill()
			b.Same(c.want, c.Dst)
		})
	}
}
