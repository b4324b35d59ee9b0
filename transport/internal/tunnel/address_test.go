package tunnel

import (
	"strings"
	"testing"
)

func FuzzAddresses(f *testing.F) {
	for _, seed := range []string{
		"nbd+ssh://far", "nbd+ssh://me@far:2222/disk?nbd-port=7&compress=true", "nbds+ssh://[::1]/?socket=/run/s&tls-certificates=/pki",
		"nbd+ssh://far/?socket=/a%3Ab", "nbd+ssh://-oX=y/",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if !IsURI(s) {
			return
		}
		a, err := Parse(s)
		if err != nil {
			return
		}
		if again, err := Parse(a.String()); err != nil || again.String() != a.String() || again.target() != a.target() || again.Server.Export != a.Server.Export {
			t.Errorf("%s became %s, %v", a, again, err)
		}
		if to := a.target(); !strings.HasPrefix(to, "localhost:") && (to[0] != '/' || strings.Contains(to, ":")) {
			t.Errorf("ssh would forward to %q", to)
		}
	})
}
