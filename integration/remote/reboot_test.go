package remote

import (
	"os"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// volume is a folder that can give way to an empty one, as if it were not mounted.
type volume struct {
	b           *testbed.Bed
	point, away string
}

func newVolume(b *testbed.Bed) volume {
	v := volume{b, b.Path(".mnt"), b.Path(".away")}
	b.Must(os.MkdirAll(v.point+"/images", 0o700))
	return v
}

func (v volume) unmount() {
	v.b.Must(os.Rename(v.point, v.away))
	v.b.Must(os.Mkdir(v.point, 0o700))
}

// mountOnceAwaited fails if anything has been created in the mount point.
func (v volume) mountOnceAwaited(p *testbed.Process) {
	p.Until("the volume is waited for", func() bool { return strings.Contains(p.Stderr(), "for its volume to be mounted") })
	v.b.Must(os.Remove(v.point))
	v.b.Must(os.Rename(v.away, v.point))
}

// restart ends the far end and unmounts the volume, while the job cannot act on either.
func (v volume) restart(p *testbed.Process, s *testbed.SSHD) {
	p.Suspend()
	farEnd := theFarEnd(v.b, s)
	killFarEnd(v.b, s)
	v.b.AwaitDead([]int{farEnd})
	v.unmount()
	p.Continue()
}

func TestAVolumeThatIsMountedAfterSSHDIsWaitedFor(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		file         string
		pull, resume bool
	}{
		"a destination":       {file: "/vm.img"},
		"one in a folder":     {file: "/images/vm.img"},
		"a source":            {file: "/vm.img", pull: true},
		"a job that resumes":  {file: "/images/vm.img", resume: true},
		"a pull that resumes": {file: "/vm.img", pull: true, resume: true},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s, v, src := farHost(b), newVolume(b), b.Dense(2*MiB)
			dst := v.point + c.file
			from, to := src, "far:"+dst
			if c.pull {
				b.Must(os.Rename(src, dst))
				src, dst, from, to = dst, src, to, src
			}
			p := slowly(b, from, to)
			if c.resume {
				b.Run(testbed.OK, "stop")
				v.unmount()
				p = b.Start("resume")
			} else {
				v.restart(p, s)
			}
			v.mountOnceAwaited(p)
			b.Run(testbed.OK, "throttle", "0")
			p.Expect(testbed.OK)
			b.Same(src, dst)
		})
	}
}

func TestAHostThatKeepsUsersOutWhileItBootsIsWaitedFor(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst, nologin := b.Dense(MiB), b.Path(".img"), b.Path(".nologin")
	s := farHost(b, "ForceCommand sh "+b.File(".sh", `rm `+nologin+` 2>/dev/null || exec sh -c "$SSH_ORIGINAL_COMMAND"
		echo '"System is booting up. Unprivileged users are not permitted to log in yet."' >&2; exit 254`))
	p := slowly(b, "-C1", src, "far:"+dst)
	b.Must(os.WriteFile(nologin, nil, 0o600))
	killFarEnd(b, s)
	awaitNewFarEnd(p)
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK)
	b.Same(src, dst)
}

func TestAVolumeThatStaysAwayEndsTheJobAndNothingIsCreated(t *testing.T) {
	b := testbed.Parallel(t)
	s, v := farHost(b), newVolume(b)
	p := slowly(b, "--timeout", "10s", b.Dense(2*MiB), "far:"+v.point+"/vm.img")
	v.restart(p, s)
	p.Expect(testbed.Differs).Says("no longer exists")
	b.Must(os.Remove(v.point))
}
