package testbed

import (
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"strings"
)

// The ordinary users of a Cloud. Only the first is meant to have sudo.
const (
	Operator, OperatorID = "nbdcpy-op", 4242
	Stranger             = "nbdcpy-other"
)

// Cloud is a host as they are handed out: "far" logs in as Operator. Its users and
// their sudoers exist only in the mount namespace of its sshd.
type Cloud struct {
	*SSHD
	// Password is Operator's, for sudo and for sshd.
	Password string
	// Program is nbdcpy as those users find it.
	Program string

	bed    *Bed
	folder string
}

// Cloud starts one on loopback, and opens Dir to its users. Rules are lines for sudoers, and options for sshd_config.
func (b *Bed) Cloud(rules string, options ...string) *Cloud {
	b.Helper()
	if os.Geteuid() != 0 {
		b.Skipf("sshd lets in other users only as root")
	}
	b.AsRoot("unshare", "--mount", "sudo", "--version")
	c := &Cloud{Password: rand.Text(), bed: b, folder: b.Path(".etc")}
	b.Must(os.MkdirAll(c.folder+"/root", 0o755))
	b.Must(os.Chmod(b.Dir, 0o777|os.ModeSticky))
	b.Must(os.WriteFile(c.folder+"/passwd", fmt.Appendf(nil, "root:x:0:0::%[1]s/root:/bin/sh\nsshd:x:4241:4241::/:/bin/false\n"+
		"%[2]s:x:%[3]d:%[3]d::/:/bin/sh\n%[4]s:x:4243:4243::/:/bin/sh\n", c.folder, Operator, OperatorID, Stranger), 0o644))
	b.Must(os.WriteFile(c.folder+"/nbdcpy", nil, 0o755))
	c.SetPassword(c.Password)
	c.SetRules(rules)

	inside := *b
	inside.Prefix = append(slices.Clone(b.Prefix), "unshare", "--mount", "sh", "-ec",
		`for f in passwd shadow sudoers; do mount --bind "$0/$f" "/etc/$f"; done; mount --bind "$1" "$0/nbdcpy"; shift; exec "$@"`, c.folder, Binary())
	c.SSHD = inside.SSHD("127.0.0.1", append(options, "AllowUsers "+Operator+" "+Stranger)...)
	c.Program = c.Home + "/bin/nbdcpy"
	b.Must(os.Remove(c.Program))
	b.Must(os.Symlink(c.folder+"/nbdcpy", c.Program)) // the binary itself may lie in a private folder
	b.Tool("chmod", "755", c.Home+"/..", c.Home, c.Home+"/bin")
	b.Must(os.Chown(c.Home, OperatorID, OperatorID))
	b.Tool("sh", "-c", `echo "User $1" >>"$0"`, c.Config, Operator)
	return c
}

// SetPassword changes what the host takes for Operator's.
func (c *Cloud) SetPassword(password string) {
	secret := c.bed.File(".secret", password)
	hash := c.bed.Tool("perl", "-e", `print crypt scalar(<>), '$6$salt$'`, secret)
	c.bed.Must(os.Remove(secret))
	c.bed.Must(os.WriteFile(c.folder+"/shadow", fmt.Appendf(nil, "root:*:::::::\n%s:%s:::::::\n%s:*:::::::\n", Operator, hash, Stranger), 0o600))
}

// SetRules replaces the sudoers. In them, $USER is Operator and $DIR a folder of the host's.
func (c *Cloud) SetRules(rules string) {
	const usual = `Defaults !fqdn, !syslog, !mail_badpass, !mail_no_user, !pam_session, env_reset, env_keep += "GORACE TMPDIR"
Defaults secure_path="/usr/sbin:/usr/bin:/sbin:/bin", logfile=$DIR/log, loglinelen=0
Defaults timestampdir=$DIR/stamps, lecture_status_dir=$DIR/lectured, iolog_dir=$DIR/recorded
`
	text := strings.NewReplacer("$USER", Operator, "$DIR", c.folder).Replace(usual + rules + "\n")
	c.bed.Must(os.WriteFile(c.folder+"/sudoers", []byte(text), 0o440))
}

// SudoLog is what sudo has logged, a line for each time that it ran or refused a command.
func (c *Cloud) SudoLog() string {
	log, _ := os.ReadFile(c.folder + "/log") // there is none before the first line
	return string(log)
}
