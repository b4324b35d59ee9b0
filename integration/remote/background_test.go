package remote

import (
	"os"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// ways are those in which "far" can lie behind the host "jump". $SSH is ssh with the configuration.
var ways = map[string]string{
	"ProxyJump":        "ProxyJump jump",
	"two hops":         "ProxyJump outer,jump",
	"a jump of a jump": "ProxyJump outer\nHost outer\nProxyJump jump",
	"ProxyCommand":     "ProxyCommand $SSH -q -o BatchMode=no -W %h:%p jump",
	"a script":         "ProxyCommand sh -c '$SSH -W %h:%p jump'",
}

func putBehindJumpHost(b *testbed.Bed, s *testbed.SSHD, way string, jump ...string) {
	configure(b, s, append([]string{"Host far", strings.ReplaceAll(ways[way], "$SSH", s.Client()), "Host jump"}, jump...)...)
}

func TestALaterLoginSpendsNoPasswordOnAJumpHost(t *testing.T) {
	t.Parallel()
	for way := range ways {
		testbed.Case(t, way, func(b *testbed.Bed) {
			host := cloud(b, "", "AuthenticationMethods any", "KbdInteractiveAuthentication no")
			putBehindJumpHost(b, host.SSHD, way, "PubkeyAuthentication no")
			questions := answering(b, "SSH_ASKPASS", host.Password)
			p := slowly(b, b.Dense(MiB), "far:~/vm.img")
			killFarEnd(b, host.SSHD)
			if p.Expect(testbed.Unfinished).Says("Permission denied"); questions() != 1 || strings.Contains(host.Stderr(), "Failed ") {
				b.Errorf("after %d questions, sshd has said %s", questions(), host.Stderr())
			}
		})
	}
}

func TestALoginWithNobodyToAskSpendsNoPassword(t *testing.T) {
	b := testbed.Parallel(t)
	s, _ := hostWithPassword(b)
	alone(b, "run", b.Dense(KiB), "far:"+b.Path(".img")).Expect(testbed.Unreachable).Says("nobody to ask")
	if strings.Contains(s.Stderr(), "Failed ") {
		t.Errorf("sshd has said %s", s.Stderr())
	}
}

func TestAnAskpassThatGivesNoAnswerSpendsNoPassword(t *testing.T) {
	t.Parallel()
	for name, program := range map[string]string{"absent": "/absent", "cancelled": "false"} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s, _ := hostWithPassword(b)
			b.Setenv("SSH_ASKPASS", program)
			b.Setenv("SSH_ASKPASS_REQUIRE", "force")
			b.Run(testbed.Unreachable, "run", b.Dense(KiB), "far:"+b.Path(".img")).Says(program + " has given no answer")
			if strings.Contains(s.Stderr(), "Failed ") {
				b.Errorf("sshd has said %s", s.Stderr())
			}
		})
	}
}

func TestAProgramThatHasThePasswordLogsInAgain(t *testing.T) {
	b := testbed.Parallel(t)
	s, password := hostWithPassword(b)
	src, dst := b.Dense(MiB), b.Path(".img")
	wrapper := b.Program(b.Dir, "wrapper", "SSH_ASKPASS="+b.Program(b.Dir, "answer", "echo "+password)+` SSH_ASKPASS_REQUIRE=force exec "$@"`)
	p := slowly(b, "--ssh", wrapper+" "+s.Client()+" -o BatchMode=no", src, "far:"+dst)
	killFarEnd(b, s)
	awaitNewFarEnd(p)
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK)
	b.Same(src, dst)
}

func TestARefusedKeyIsTriedOnce(t *testing.T) {
	t.Parallel()
	for name, client := range map[string]func(*testbed.Bed, *testbed.SSHD) string{
		"-q":         func(_ *testbed.Bed, s *testbed.SSHD) string { return s.Client() + " -4q" },
		"a log file": func(_ *testbed.Bed, s *testbed.SSHD) string { return s.Client() + " -E /dev/null -oLogLevel=QUIET" },
		"a script": func(b *testbed.Bed, s *testbed.SSHD) string {
			return b.Program(b.Dir, "client", "exec "+s.Client()+` -q "$@"`)
		},
		"at a quiet jump host": func(b *testbed.Bed, s *testbed.SSHD) string {
			putBehindJumpHost(b, s, "ProxyJump", "LogLevel QUIET", "Host *", "ControlPersist 20", "ControlPath "+b.Dir+"/%n")
			return s.Client()
		},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s := b.SSHD("127.0.0.1")
			p := slowly(b, "--ssh", client(b, s), b.Dense(MiB), "far:"+b.Path(".img"))
			b.Await(p, "the direct connections", func(st testbed.Status) bool { return st.Destination.Connections >= 2 })
			b.Must(os.Remove(s.Key + ".pub"))
			killFarEnd(b, s)
			p.Expect(testbed.Unfinished).Says(`Permission denied \(publickey\)`)
			if tries := strings.Count(s.Stderr(), "by authenticating user"); tries > 1 || strings.Contains(p.Output(), "debug1") {
				b.Errorf("after %d tries: %s", tries, p.Output())
			}
		})
	}
}

func TestARouteThatIsForbiddenIsWaitedOut(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst, barred := b.SSHD("127.0.0.1"), b.Dense(MiB), b.Path(".img"), b.Path(".barred")
	client := b.Program(b.Dir, "client", `case "$*" in *" -G "*) ;; *) ! rm `+barred+` 2>/dev/null ||
		{ echo "ssh: connect to host 127.0.0.1 port 22: Permission denied" >&2; exit 255; };; esac; exec `+s.Client()+` "$@"`)
	p := slowly(b, "--ssh", client, src, "far:"+dst)
	b.Must(os.WriteFile(barred, nil, 0o600))
	killFarEnd(b, s)
	awaitNewFarEnd(p)
	b.Run(testbed.OK, "throttle", "0")
	p.Expect(testbed.OK)
	if b.Same(src, dst); testbed.Exists(barred) {
		t.Error("no login has met the bar")
	}
}

func TestNoMasterIsLeftAtAnyHop(t *testing.T) {
	t.Parallel()
	for _, way := range []string{"two hops", "ProxyCommand"} {
		testbed.Case(t, way, func(b *testbed.Bed) {
			s, src, dst, sockets := b.SSHD("127.0.0.1"), b.Dense(KiB), b.Path(".img"), b.Path(".d")
			b.Must(os.Mkdir(sockets, 0o700))
			putBehindJumpHost(b, s, way, "Host *", "ControlMaster auto", "ControlPersist 20", "ControlPath "+sockets+"/%n")
			b.CopyAndCompare(src, dst, "--ssh", s.Client()+" -M -oControlMaster=yes", "nbd+ssh://far/?socket="+b.Source(src).Socket, "far:"+dst)
			if left, _ := os.ReadDir(sockets); len(left) > 0 {
				b.Errorf("%v are left", left)
			}
		})
	}
}

func TestTheEndpointsUserAndPortWinOrAreRefused(t *testing.T) {
	b := testbed.Parallel(t)
	s, wrong, src := b.SSHD("127.0.0.1"), b.SSHD("127.0.0.1"), b.Dense(KiB)
	place := strings.TrimSpace(b.Tool("id", "-un")) + "@far:" + s.Port
	tunnel := "nbd+ssh://" + place + "/?socket=" + b.Source(src).Socket
	for _, flags := range []string{"-p $PORT -l nobody", "-qp$PORT -oUser=nobody", "-o 'port $PORT' -4lnobody"} {
		dst := b.Path(".img")
		b.CopyAndCompare(src, dst, "--restart", "--ssh", "env "+s.Client()+" "+strings.ReplaceAll(flags, "$PORT", wrong.Port), tunnel, "ssh://"+place+dst)
	}
	for flag, says := range map[string]string{"-oPort=" + wrong.Port: "insists on port " + wrong.Port, "-oUser=nobody": "insists on user nobody"} {
		script := b.Program(b.Path(".bin"), "ssh", "exec "+s.Client()+" "+flag+` "$@"`)
		b.Run(testbed.Refused, "run", "--restart", "--ssh", script, src, "ssh://"+place+b.Path(".img")).Says(says)
		b.Run(testbed.Refused, "run", "--restart", "--ssh", script, tunnel, "null:").Says(says)
	}
	if strings.Contains(wrong.Stderr(), "Connection") {
		t.Errorf("the other sshd has said %s", wrong.Stderr())
	}
}
