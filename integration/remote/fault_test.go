package remote

import (
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

func theFarEnd(b *testbed.Bed, s *testbed.SSHD) int {
	b.Helper()
	pids := s.FarEnds()
	if len(pids) != 1 {
		b.Fatalf("the far ends are %v", pids)
	}
	return pids[0]
}

func killFarEnd(b *testbed.Bed, s *testbed.SSHD) {
	b.Must(syscall.Kill(theFarEnd(b, s), syscall.SIGKILL))
}

func TestABrokenLinkCostsNoRewindWhileTheFarEndLives(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		trouble func(*wan.Link)
		data    wan.Direction
		direct  string
	}{
		"reset push":     {(*wan.Link).Reset, wan.ToFar, "auto"},
		"forgotten pull": {(*wan.Link).Forget, wan.ToNear, "auto"},
		"reset ssh":      {(*wan.Link).Reset, wan.ToNear, "never"},
		"forgotten ssh":  {(*wan.Link).Forget, wan.ToFar, "never"},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			link := wan.New(b, wan.Shape{BitsPerSecond: 100e6, RoundTrip: 10 * time.Millisecond})
			s, src, dst := link.Far.SSHD(wan.FarAddress), b.Dense(6*MiB), b.Path(".img")
			from, to := src, "far:"+dst
			if c.data == wan.ToNear {
				from, to = "far:"+src, dst
			}
			// A further login that is cut off halfway leaves a far end that waits a minute to be greeted.
			connections := map[string]string{"auto": "-C2", "never": "-C1"}[c.direct]
			p := b.Start("run", "--ssh", s.Client(), connections, "--direct", c.direct, "--checkpoint", "1h", "--rate", "1K", from, to)
			b.Await(p, "the connections", func(s testbed.Status) bool {
				return s.ReadBytes > 0 && (c.direct == "never" || max(s.Source.Connections, s.Destination.Connections) >= 2)
			})
			if c.direct == "auto" {
				b.Must(os.Remove(s.Key + ".pub")) // a new login would be denied
			}
			link.After(c.data, 3*MiB, func() { c.trouble(link) })
			b.Run(testbed.OK, "throttle", "0")
			p.Expect(testbed.OK).Says("with nothing lost")
			b.Same(src, dst)
			if st := b.Status(); st.Source.Reconnects+st.Destination.Reconnects == 0 || st.ReplayedBytes > 0 || st.WrittenBytes != 6*MiB {
				b.Errorf("status: %+v", st)
			}
			awaitNoFarEnd(b, s)
		})
	}
}

func TestAFarEndThatDiesTakesItsUnflushedWritesWithIt(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(2*MiB), b.Dense(2*MiB)
	// The server dies with the far end, and its cache with it. Its flushes hang until then.
	flushes := b.Path(".flushes")
	server := b.File(".sh", fmt.Sprintf(`
		[ -e %[1]s ] && exec nbdkit -f file %[2]s
		touch %[1]s
		exec nbdkit -f eval get_size='echo 2M' pread='head -c $3 /dev/zero' pwrite='cat >/dev/null' thread_model='echo parallel' \
			flush='while [ -e /proc/$PPID ]; do sleep 0.1; done'`, flushes, dst))
	p := b.Start("run", "--destination-host", "far", src, "[ sh "+server+" ]")
	b.Await(p, "writes to be answered", func(s testbed.Status) bool { return s.WrittenBytes >= MiB })
	killFarEnd(b, s)
	p.Expect(testbed.OK).Says("far end on far is gone")
	b.Same(src, dst)
}

func TestANewFarEndHoldsTheLockOfTheLast(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(2*MiB), b.Path(".img")
	p := slowly(b, src, "far:"+dst)
	killFarEnd(b, s)
	awaitNewFarEnd(p)
	newJob(b)
	b.Run(testbed.Busy, "run", src, dst)
}

func TestAFarPipeLosesNothingWithItsLink(t *testing.T) {
	b := testbed.Parallel(t)
	link := wan.New(b, wan.Shape{BitsPerSecond: 100e6, RoundTrip: 10 * time.Millisecond})
	s, src, dst, fifo := link.Far.SSHD(wan.FarAddress), b.Dense(4*MiB+5), b.Path(".img"), b.Path(".fifo")
	b.Tool("mkfifo", fifo)
	b.Shell(`cat "$1" >"$2"`, src, fifo)
	link.After(wan.ToNear, MiB+100*KiB, link.Reset)
	b.CopyAndCompare(src, dst, "--ssh", s.Client(), "far:"+fifo, dst).Says("with nothing lost")
}

func TestAJobTakesOverFromTheFarEndOfAKilledProcess(t *testing.T) {
	t.Parallel()
	for _, verb := range []string{"resume", "restart"} {
		testbed.Case(t, verb, func(b *testbed.Bed) {
			s, src, dst := farHost(b), b.Dense(2*MiB), b.Path(".img")
			slowly(b, src, "far:"+dst).Kill()
			theFarEnd(b, s)
			if verb == "resume" {
				moved := b.Path(".job")
				b.Must(os.Rename(b.Journal, moved))
				b.Journal = moved
				b.Run(testbed.OK, "resume", "--rate", "0")
			} else {
				b.Run(testbed.OK, "run", "--restart", src, "far:"+dst)
			}
			b.Same(src, dst)
			awaitNoFarEnd(b, s)
		})
	}
}

func TestAFarEndLeavesAfterItsGrace(t *testing.T) {
	b := testbed.Parallel(t)
	s := farHost(b)
	slowly(b, "--timeout", "300ms", b.Dense(2*MiB), "far:"+b.Path(".img")).Kill()
	awaitNoFarEnd(b, s)
}

func TestNothingListensWithoutDirectConnections(t *testing.T) {
	b := testbed.Parallel(t)
	s := farHost(b)
	slowly(b, "--direct", "never", b.Dense(2*MiB), "far:"+b.Path(".img"))
	if addresses := listeners(b, theFarEnd(b, s)); len(addresses) > 0 {
		t.Errorf("the far end listens on %v", addresses)
	}
}

func TestACrowdAtTheDirectPortGetsNothingAndStopsNothing(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(2*MiB), b.Path(".img")
	p := slowly(b, src, "far:"+dst)
	addresses := listeners(b, theFarEnd(b, s))
	if len(addresses) != 1 {
		t.Fatalf("the far end listens on %v", addresses)
	}
	var crowd []net.Conn
	for i := range 400 {
		conn, err := net.Dial("tcp", addresses[0])
		b.Must(err)
		defer conn.Close()
		if crowd = append(crowd, conn); i%2 == 0 {
			_, _ = conn.Write(b.Noise(100)) // it may have been turned away already
		}
	}
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK)
	b.Same(src, dst)
	for _, conn := range crowd {
		b.Must(conn.SetDeadline(time.Now().Add(testbed.Patience)))
		if n, _ := io.Copy(io.Discard, conn); n > 0 {
			t.Fatalf("a stranger got %d bytes", n)
		}
	}
}

func TestAPortThatIsTakenLeavesTheDataToSSH(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(MiB), b.Path(".img")
	b.CopyAndCompare(src, dst, "--direct", s.Port, src, "far:"+dst).Says("cannot listen for direct connections .*already in use")
}
