package testbed

import (
	"bytes"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// SSHD is a real sshd with keys of its own, which lets in this user alone.
type SSHD struct {
	*Process
	// Home is HOME for what it runs, and Home/bin comes first on the PATH there.
	Home string
	// Config is the client's. It takes every name, such as "far", for this server.
	Config string
	// Key is the user's, and KnownHosts has the server's.
	Key, KnownHosts string
	Address, Port   string
}

// SSHD starts one on an address of this Bed's host, with nbdcpy on its PATH.
// Options are lines for sshd_config.
func (b *Bed) SSHD(address string, options ...string) *SSHD {
	b.Helper()
	dir := b.Path(".ssh")
	s := &SSHD{Home: dir + "/home", Config: dir + "/config", Key: dir + "/user", KnownHosts: dir + "/known", Address: address}
	b.Must(os.MkdirAll(s.Home+"/bin", 0o700))
	b.Must(os.Symlink(Binary(), s.Home+"/bin/nbdcpy"))
	for _, key := range []string{dir + "/host", s.Key} {
		b.Tool("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
	}
	me, err := user.Current()
	b.Must(err)
	if os.Geteuid() == 0 {
		b.Must(os.MkdirAll("/run/sshd", 0o755)) // its service would have made this
	}
	write := func(path string, lines ...string) {
		b.Must(os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
	}
	b.Cleanup(func() { s.finish(b) })
	for try := 0; !Exists(dir + "/pid"); try++ {
		if try == 5 { // another process may take the port first
			b.Fatalf("sshd does not start: %s", s.Output())
		}
		s.Port = b.FreePort("127.0.0.1")
		write(dir+"/sshd", append(options, "ListenAddress "+address, "Port "+s.Port, "HostKey "+dir+"/host", "PidFile "+dir+"/pid",
			"AuthorizedKeysFile "+s.Key+".pub", "AllowUsers "+me.Username, "AuthenticationMethods publickey", "StrictModes no", "UsePAM no",
			fmt.Sprintf(`SetEnv HOME=%[1]s PATH=%[1]s/bin:/usr/bin:/bin TMPDIR=%[2]s "GORACE=halt_on_error=1 atexit_sleep_ms=0 log_path=%[1]s/race"`, s.Home, b.Dir))...)
		s.Process = b.Launch(b.Command("/usr/sbin/sshd", "-D", "-e", "-f", dir+"/sshd"))
		b.Until("sshd to listen", func() bool { return Exists(dir+"/pid") || !s.Running() })
	}
	hostKey, err := os.ReadFile(dir + "/host.pub")
	b.Must(err)
	write(s.KnownHosts, "far "+string(hostKey))
	// The default exchange of keys costs more CPU than most tests.
	write(s.Config, "HostName "+address, "Port "+s.Port, "HostKeyAlias far", "IdentityFile "+s.Key, "IdentitiesOnly yes", "IdentityAgent none",
		"UserKnownHostsFile "+s.KnownHosts, "GlobalKnownHostsFile /dev/null", "KexAlgorithms curve25519-sha256")
	return s
}

// Client is the command that logs in there, for --ssh.
func (s *SSHD) Client() string { return "ssh -F " + s.Config }

// Logins counts those that have succeeded, by public key or password.
func (s *SSHD) Logins() int { return strings.Count(s.Stderr(), "Accepted p") }

// FarEnds returns the ids of the far ends that its logins have started. One that
// only passes a further login on is left out: it has no socket to listen on.
func (s *SSHD) FarEnds() []int {
	return slices.DeleteFunc(s.processes("--far-end"), func(pid int) bool { return len(Listening(pid, "unix")) == 0 })
}

// Listening returns the addresses on which a process listens, as they stand in
// one of the tables of /proc/net: "tcp", "tcp6" or "unix".
func Listening(pid int, table string) (addresses []string) {
	// A process that has gone has none.
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	sockets := map[string]bool{}
	for _, path := range descriptors {
		target, _ := os.Readlink(path)
		sockets[strings.TrimSuffix(strings.TrimPrefix(target, "socket:["), "]")] = true
	}
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", pid, table))
	for line := range strings.Lines(string(text)) {
		switch f := strings.Fields(line); {
		case table == "unix" && len(f) == 8 && f[3] == "00010000" && sockets[f[6]]:
			addresses = append(addresses, f[7])
		case table != "unix" && len(f) > 9 && f[3] == "0A" && sockets[f[9]]:
			addresses = append(addresses, f[1])
		}
	}
	return slices.Compact(addresses)
}

// Idle reports whether all that its logins have started has ended.
func (s *SSHD) Idle() bool { return len(s.processes("")) == 0 }

// processes returns those that come from its logins and whose command ends in a word.
func (s *SSHD) processes(word string) (pids []int) {
	paths, _ := filepath.Glob("/proc/[0-9]*") // the pattern is well-formed
	for _, path := range paths {
		// A process that has gone, or is another user's, reads as empty. Unlike HOME, this variable passes sudo.
		if environment, _ := os.ReadFile(path + "/environ"); !bytes.Contains(environment, []byte("log_path="+s.Home+"/race\x00")) {
			continue
		}
		command, _ := os.ReadFile(path + "/cmdline")
		if pid, _ := strconv.Atoi(filepath.Base(path)); bytes.HasSuffix(command, []byte(word+"\x00")) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// finish ends what its logins have left, and fails the test if a far end met a race.
func (s *SSHD) finish(b *Bed) {
	for _, pid := range s.processes("") {
		if process, err := os.FindProcess(pid); err == nil && process.Kill() == nil {
			b.Until("the process to die", func() bool { return !Alive(pid) })
		}
	}
	reports, _ := filepath.Glob(s.Home + "/race.*")
	for _, path := range reports {
		report, _ := os.ReadFile(path)
		b.Errorf("a far end crashed:\n%s", report)
	}
}
