package ssh

import (
	"testing"

	"nbdcpy/transport/internal/driver"
)

func configured(t *testing.T, option string) configuration {
	c := &Client{Host: Host{Name: "far"}, Command: []string{"ssh", "-F", "/dev/null", "-o", option}, Spawns: new(driver.SpawnCounter)}
	config, err := c.configuration(t.Context())
	if err != nil || len(config) == 0 {
		t.Fatalf("ssh has not told its configuration: %v", err)
	}
	return config
}

func TestASpareLoginUsesNoKeyThatTheUserHasForbiddenOrMustTouch(t *testing.T) {
	for allowed, want := range map[string]string{"sk-ssh-ed25519@openssh.com,ssh-ed25519": "ssh-ed25519", "sk-ssh-ed25519@openssh.com": ""} {
		if got := configured(t, "PubkeyAcceptedKeyTypes="+allowed).untouchedKeyTypes(); got != want {
			t.Errorf("of %s, %q are left", allowed, got)
		}
	}
}

func TestAnSSHIsGivenNoOptionThatItDoesNotKnowOrNeed(t *testing.T) {
	for _, config := range []configuration{{}, configured(t, "LogLevel=ERROR")} {
		if options := config.corrections(); len(options) > 0 {
			t.Errorf("it is given %q", options)
		}
	}
}
