package transporttest

import (
	"fmt"
	"os"
	"testing"

	"nbdcpy/transport"
)

// FarHost returns settings by which any host is this one, without ssh. Its far ends
// are this test's program, and keep their state in stateHome/nbdcpy.
func FarHost(t *testing.T, stateHome string) transport.Remote {
	dir := t.TempDir()
	ssh := `for word; do [ "$word" != -G ] || exit 0; done; exec sh -c "$word"`
	program := fmt.Sprintf("#!/bin/sh\nXDG_STATE_HOME=%q %s=far exec %q \"$@\"\n", stateHome, childRole, Must(os.Executable()))
	Check(os.WriteFile(dir+"/ssh", []byte(ssh), 0o600))
	Check(os.WriteFile(dir+"/text", []byte(program), 0o600))
	// A child of ours that has inherited a descriptor for writing would make it busy.
	Run(t, "install", dir+"/text", dir+"/nbdcpy")
	return transport.Remote{SSH: []string{"sh", dir + "/ssh"}, Program: dir + "/nbdcpy", NoDirect: true}
}
