package ssh

import (
	"errors"
	"testing"

	"nbdcpy/transport/internal/driver"
)

func TestASpareLoginUsesNoKeyThatTheUserHasForbiddenOrMustTouch(t *testing.T) {
	allowing := func(types string) (string, error) {
		c := &Client{Host: Host{Name: "far"}, Command: []string{"ssh", "-F", "/dev/null", "-o", "PubkeyAcceptedKeyTypes=" + types}, Spawns: new(driver.SpawnCounter)}
		return c.untouchedKeyTypes(t.Context())
	}
	if types, err := allowing("sk-ssh-ed25519@openssh.com,ssh-ed25519"); types != "ssh-ed25519" {
		t.Errorf("got %q, %v", types, err)
	}
	if types, err := allowing("sk-ssh-ed25519@openssh.com"); !errors.Is(err, ErrDenied) {
		t.Errorf("got %q, %v", types, err)
	}
}
