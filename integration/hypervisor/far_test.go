package hypervisor

import (
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

// openFar reaches the VM through an sshd.
func (j *job) openFar(s *testbed.SSHD) {
	j.Helper()
	e, err := transport.ParseEndpointOn("far", []string{j.qemu.URI})
	j.Must(err)
	j.config.Remote.SSH = strings.Fields(s.Client())
	j.Setenv("NBDCPY_SSH", s.Client())
	j.openAt(e)
}

func TestAFarVMTakesOneLoginForAllCalls(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Counting)
	s := j.SSHD("127.0.0.1")
	j.openFar(s)
	j.Must(j.End(ctx, j.begin(live).Number, false))
	j.isLost(1, "^on far: .*ended")
	j.shutDown()
	pass := j.begin(instant)
	if j.stayedOff(true); s.Logins() != 1 {
		t.Errorf("there were %d logins", s.Logins())
	}
	copied := j.Path(".img")
	j.Run(testbed.OK, "run", pass.Disks[1].Endpoint.Words()[0], copied)
	j.Same(data, copied)
	j.leavesNothing()

	j.qemu.Kill()
	_, err := j.Describe(ctx)
	j.fails(err, fs.ErrNotExist, "no QEMU listens")
	j.Must(j.Close())
	j.Until("the far end to leave", s.Idle)
}

func TestAPassOutlastsTheFarEnd(t *testing.T) {
	t.Parallel()
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "told to leave": syscall.SIGTERM} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			j, _, _ := twoDisks(b, testbed.Deaf)
			s := j.SSHD("127.0.0.1")
			j.openFar(s)
			j.begin(instant)
			pid := s.FarEnds()[0]
			j.Must(syscall.Kill(pid, signal))
			j.Until("the far end to leave", func() bool { return !testbed.Alive(pid) })
			_, err := j.Find(ctx, 1)
			j.Must(err)
			j.leavesNothing()
		})
	}
}

func TestASilentLoginIsReplacedAndItsFarEndSentAway(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	s := j.SSHD("127.0.0.1")
	j.config.Timeout = 5 * time.Second
	j.openFar(s)
	j.begin(instant)
	old := s.FarEnds()[0]
	// Its parent is the sshd of this one login.
	stat, err := os.ReadFile("/proc/" + strconv.Itoa(old) + "/stat")
	j.Must(err)
	link, err := strconv.Atoi(strings.Fields(string(stat))[3])
	j.Must(err)
	j.Must(syscall.Kill(link, syscall.SIGSTOP))
	defer syscall.Kill(link, syscall.SIGKILL) //nolint:errcheck // it may have gone
	_, err = j.Find(ctx, 1)
	j.Must(err)
	if ends := s.FarEnds(); len(ends) != 1 || ends[0] == old {
		t.Fatalf("the far ends are %v, and the first was %d", ends, old)
	}
}

func TestAFarVMIsReachedThroughSudo(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	j.Must(os.Chmod(j.qemu.Socket, 0o600))
	cloud := j.Cloud("$USER ALL=(ALL) NOPASSWD: ALL")
	j.openFar(cloud.SSHD)
	_, err := j.Describe(ctx)
	j.fails(err, transport.ErrUnusable, "permission denied; --remote-sudo")
	j.Must(j.Close())

	j.config.Remote.Sudo = true
	j.openFar(cloud.SSHD)
	copied := j.Path(".img")
	j.Run(testbed.OK, "run", "--remote-sudo", j.begin(instant).Disks[1].Endpoint.Words()[0], copied)
	j.Same(data, copied)
	j.leavesNothing()
	j.Must(j.Close())
	j.Until("the far end to leave", cloud.Idle)
}
