package remote

import (
	"os"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// configure adds lines to the user's ssh_config.
func configure(b *testbed.Bed, s *testbed.SSHD, lines ...string) {
	config, err := os.ReadFile(s.Config)
	b.Must(err)
	b.Must(os.WriteFile(s.Config, append(config, strings.Join(lines, "\n")+"\n"...), 0o600))
}

func TestWhatIsConfiguredForOtherSessionsDoesNotGetInTheWay(t *testing.T) {
	t.Parallel()
	for name, lines := range map[string]string{
		"a person's":           "RemoteCommand tmux attach\nRequestTTY force\nCompression yes\nPermitLocalCommand yes\nLocalCommand touch $DIR/left",
		"in the background":    "ForkAfterAuthentication yes\nStdinNull yes\nSessionType none",
		"a port that is taken": "LocalForward 127.0.0.1:$PORT 127.0.0.1:$PORT\nExitOnForwardFailure yes",
		"no forwardings":       "ClearAllForwardings yes",
		"a master":             "ControlMaster auto\nControlPersist 20\nControlPath $DIR/left",
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			s, src, dst := farHost(b), b.Dense(KiB), b.Path(".img")
			configure(b, s, strings.NewReplacer("$DIR", b.Dir, "$PORT", s.Port).Replace(lines))
			b.CopyAndCompare(src, dst, "nbd+ssh://far/?socket="+b.Source(src).Socket, "far:"+dst)
			if awaitNoFarEnd(b, s); testbed.Exists(b.Dir + "/left") {
				b.Errorf("a master is left, or the LocalCommand has run")
			}
		})
	}
}

func TestTheAgentIsForwardedOnlyIfTheCommandSaysSo(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, agent := b.SSHD("127.0.0.1"), b.Dense(KiB), b.Path(".sock")
	b.Launch(b.Command("ssh-agent", "-D", "-a", agent)).Until("the agent listens", func() bool { return testbed.Exists(agent) })
	plant(b, s, "telling", `printf %s "$SSH_AUTH_SOCK" >~/agent; exec nbdcpy "$@"`)
	configure(b, s, "ForwardAgent yes")
	for flags, want := range map[string]bool{"": false, " -A": true} {
		newJob(b)
		b.Run(testbed.OK, "run", "--ssh", s.Client()+" -o IdentityAgent="+agent+flags, "--remote-program", "telling", "far:"+src, "null:")
		if forwarded := b.Size(s.Home+"/agent") > 0; forwarded != want {
			t.Errorf("with %q, forwarded is %v", flags, forwarded)
		}
	}
}

func TestAJumpHostAndARunningMasterAreUsed(t *testing.T) {
	b := testbed.Parallel(t)
	s, src, dst, socket := farHost(b), b.Dense(KiB), b.Path(".img"), b.Path(".sock")
	configure(b, s, "Match originalhost far", "ProxyJump gateway", "ControlPath "+socket)
	if b.CopyAndCompare(src, dst, src, "far:"+dst); s.Logins() < 2 {
		t.Error("the jump host was passed by")
	}
	b.Launch(b.Command("ssh", "-F", s.Config, "-M", "-N", "far")).Until("the master listens", func() bool { return testbed.Exists(socket) })
	b.Must(os.Remove(s.Key + ".pub")) // a new login would be denied
	b.Run(testbed.OK, "verify")
}

func TestWhatALoginPrintsIsSkippedInAnyShell(t *testing.T) {
	t.Parallel()
	for _, shell := range []string{"fish --no-config", "zsh -f"} {
		testbed.Case(t, shell, func(b *testbed.Bed) {
			noisy := b.File(".sh", `head -c 70000 /dev/zero; printf 'Welcome\nno line end'; exec `+shell+` -c "$SSH_ORIGINAL_COMMAND"`)
			farHost(b, "ForceCommand sh "+noisy, "Banner "+b.File(".txt", "Keep out\n"))
			src, dst := b.Dense(KiB), b.Path(".img")
			b.CopyAndCompare(src, dst, src, "far:"+dst)
		})
	}
}

func TestAnAccountThatRunsSomethingElseSaysSo(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ script, says string }{
		"closed":             {`echo Please log in as ubuntu; exit 142`, "status 142 .*Please log in as ubuntu"},
		"restricted":         {`exec bash -rc "$SSH_ORIGINAL_COMMAND"`, "restricted"},
		"a shell of its own": {`dd bs=4096 count=1 status=none | sh`, "status 0 .*it said nothing"},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			farHost(b, "ForceCommand sh "+b.File(".sh", c.script))
			b.Run(testbed.Unreachable, "run", "--remote-program", "echo this was run", b.Dense(KiB), "far:"+b.Path(".img")).Says(c.says)
		})
	}
}
