package transport_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"nbdcpy/transport"
)

func TestAVMsAddressIsCanonicalOnAnyHost(t *testing.T) {
	dir, _ := os.Getwd()
	for word, want := range map[string][2]string{
		"qmp:///run/vm.qmp":                   {"qmp:///run/vm.qmp", "qmp:///run/vm.qmp"},
		"QMP:///a b%3F?disk=z&disk=a&disk=z":  {"qmp:///a%20b%3F?disk=a&disk=z", "qmp:///a%20b%3F?disk=a&disk=z"},
		"qmp://vm.qmp":                        {"qmp://" + dir + "/vm.qmp", "qmp://vm.qmp"},
		"libvirt://me@web:1?disk=virtio-disk": {"libvirt://me@web:1?disk=virtio-disk", "libvirt://me@web:1?disk=virtio-disk"},
	} {
		here, err := transport.ParseEndpoint([]string{word})
		there, farErr := transport.ParseEndpointOn("old", []string{word})
		if err != nil || farErr != nil || here.String() != want[0] || there.String() != want[1]+" on old" {
			t.Errorf("%s: got %s (%v) and %s (%v)", word, here, err, there, farErr)
		}
		for _, e := range []transport.Endpoint{here, there} {
			again, err := e.Address().Endpoint()
			if err != nil || !again.IsVM() || again.IsDomain() != (word[0] == 'l') || !slices.Equal(again.Words(), e.Words()) {
				t.Errorf("%s comes back as %s: %v", e, again, err)
			}
		}
	}
}

func TestAMalformedVMIsNotTakenForAFile(t *testing.T) {
	for word, want := range map[string]string{
		"qmp://":             "name the socket",
		" qmp:///run/vm.qmp": "qmp://SOCKET",
		"qmp:///s?disks=a":   "only ?disk=",
		"qmp:///s?disk=":     "not the name of a disk",
		"qmp:///s?disk=../a": "not the name of a disk",
		"qmp:///s%":          "hexadecimal",
		"qmp:///s%00":        "NUL",
		"libvirt://old/web":  "--source-host",
	} {
		if e, err := transport.ParseEndpoint([]string{word}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %s and %v", word, e, err)
		}
	}
}
