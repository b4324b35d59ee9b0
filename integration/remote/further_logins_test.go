package remote

import (
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

const filteredPort = "7000"

// behindFirewall returns a host at the end of a long link, from whose filteredPort no packet leaves.
func behindFirewall(b *testbed.Bed) *testbed.SSHD {
	link := wan.New(b, wan.Shape{BitsPerSecond: 20e6, RoundTrip: 30 * time.Millisecond})
	link.Far.Tool("ip", "rule", "add", "ipproto", "tcp", "sport", filteredPort, "blackhole")
	s := link.Far.SSHD(wan.FarAddress)
	b.Setenv("NBDCPY_SSH", s.Client())
	return s
}

// endless is a source that takes days, and does not shrink.
func endless(b *testbed.Bed) string { return b.Nbdkit("-r", "random", "size=1T").URI }

func TestAFilteredPortIsNotWaitedForAndLoginsTakeItsPlace(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := behindFirewall(b), b.Dense(64*KiB), b.Path(".img")
	b.CopyAndCompare(src, dst, "--direct", filteredPort, src, "far:"+dst)
	newJob(b)
	p := b.Start("run", "--direct", filteredPort, "--destination-host", "far", endless(b), "null:")
	b.Await(p, "a second login", func(st testbed.Status) bool { return st.Destination.Connections > 1 && s.Logins() > 2 })
	b.Run(testbed.OK, "stop")
	awaitNoFarEnd(b, s)
}

// askedByHelper locks the user's key, and has a program answer for the user. It returns a count of the questions.
func askedByHelper(b *testbed.Bed, s *testbed.SSHD) (questions func() int) {
	asked := b.File(".asked", "")
	plant(b, s, "askpass", "echo >>"+asked+"; echo "+lockKey(b, s))
	b.Setenv("SSH_ASKPASS", s.Home+"/bin/askpass")
	b.Setenv("SSH_ASKPASS_REQUIRE", "force")
	return func() int { return int(b.Size(asked)) }
}

func TestACopyAndItsVerificationAskOnce(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst := farHost(b), b.Dense(2*MiB), b.Path(".img")
	questions := askedByHelper(b, s)
	if b.CopyAndCompare(src, dst, "--verify", src, "far:"+dst); questions() != 1 {
		t.Errorf("%d questions", questions())
	}
}

func TestFurtherLoginsOfADetachedJobDoNotAsk(t *testing.T) {
	b := testbed.Parallel(t)
	s := behindFirewall(b)
	questions := askedByHelper(b, s)
	b.Run(testbed.OK, "run", "--detach", "--direct", filteredPort, "--destination-host", "far", endless(b), "null:")
	b.Adopt(b.Live().PID)
	b.Until("a further login to give up", func() bool { return strings.Contains(s.Stderr(), "closed by authenticating user") || s.Logins() > 1 })
	if b.Run(testbed.OK, "stop"); questions() != 1 || s.Logins() != 1 {
		t.Errorf("%d questions and %d logins", questions(), s.Logins())
	}
}
