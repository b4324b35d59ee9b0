package ssh

import (
	"strings"
	"testing"
)

func TestFirmOptionsGoBeforeTheUsersOwn(t *testing.T) {
	for command, want := range map[string]string{
		"ssh -qp22 -M -i -q":         "ssh FIRM -p22 -i -q",
		"/bin/ssh -4yElog -E log -A": "/bin/ssh FIRM -4 -A",
		"sshpass -f ssh ssh -i ssh":  "sshpass -f ssh ssh FIRM -i ssh",
		"ssh -q gateway ssh -q":      "ssh -q gateway ssh FIRM",
		"autossh -M 0":               "autossh -M 0 FIRM",
	} {
		if got := strings.Join(overrule(strings.Fields(command), []string{"FIRM"}), " "); got != want {
			t.Errorf("%s became %s", command, got)
		}
	}
}

func TestOnlyAProxyThatIsSSHIsChanged(t *testing.T) {
	for line, want := range map[string]string{
		"exec ssh -l me -W '[far]:22' jump":        "exec ssh FIRM -l me -W '[far]:22' jump",
		"exec ssh -q jump nc -q 0 far 22":          "exec ssh FIRM jump nc -q 0 far 22",
		"exec ssh jump -qW far:22 -M":              "exec ssh FIRM jump -W far:22",
		`exec ssh -E "a log" -i 'my  -q' jump`:     `exec ssh FIRM -E "a log" -i 'my  -q' jump`,
		"exec cloudflared access ssh --hostname h": "exec cloudflared access ssh --hostname h",
	} {
		if got, _ := overruleProxy(line, []string{"FIRM"}); got != want {
			t.Errorf("%s became %s", line, got)
		}
	}
}

func TestOnlyTheServersPermissionDeniedIsARefusal(t *testing.T) {
	for said, want := range map[string]bool{
		"me@far: Permission denied (publickey,keyboard-interactive).": true,
		"ssh: connect to host far port 22: Permission denied":         false,
		"channel 0: open failed: connect failed: Permission denied":   false,
		"proxy: Permission denied (os error 13).":                     false,
	} {
		if deniedPattern.MatchString(said) != want {
			t.Errorf("%q is misjudged", said)
		}
	}
}
