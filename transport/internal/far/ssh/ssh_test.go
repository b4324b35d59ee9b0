package ssh

import (
	"bufio"
	"slices"
	"strings"
	"testing"

	"nbdcpy/transport/internal/driver"
)

func TestTheScriptHasNothingThatALoginShellWouldTouch(t *testing.T) {
	if i := strings.IndexAny(script, `'\!`); i >= 0 {
		t.Errorf("it has %q", script[i:min(i+20, len(script))])
	}
}

func TestOnlyTheFirstLoginMayAskAndNoneTouchesTheHostsKey(t *testing.T) {
	c := &Client{Host: Host{User: "me", Name: "far"}}
	for _, batch := range []bool{false, true} {
		m, _ := c.next()
		args := c.arguments(call{manner: m}, "command")
		line := strings.Join(args, " ")
		if slices.Contains(args, "BatchMode=yes") != batch || !strings.HasSuffix(line, " -- far command") || !strings.HasPrefix(line, "ssh -l me ") || strings.Contains(line, "Host") {
			t.Errorf("got %s", line)
		}
		_ = c.settle(m, nil)
	}
}

func FuzzHosts(f *testing.F) {
	for _, seed := range []string{"far", "a@b@far:22", "[fe80::1%25eth0]:2", "-oX=y", "%2Dl@far", "a b", "$(x)@far"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		h, err := ParseHost(s)
		if err != nil {
			return
		}
		if again, err := ParseHost(h.String()); err != nil || again != h {
			t.Errorf("%+v became %+v, %v", h, again, err)
		}
		if h.Name[0] == '-' || strings.HasPrefix(h.User, "-") || strings.ContainsAny(h.User+h.Name, " \t\n'\"`$\\;&|<>(){}*?") {
			t.Errorf("%+v passes", h)
		}
	})
}

func FuzzWhatALoginPrints(f *testing.F) {
	f.Add("Welcome" + Ready)
	f.Add(marker + "absent \x1b[2J\n")
	f.Fuzz(func(t *testing.T, printed string) {
		var said words
		_, detail, _ := nextMarker(bufio.NewReader(strings.NewReader(printed)), &said)
		if text := detail + said.String(); driver.Printable(text) != text || len(said.text) > keptBytes {
			t.Errorf("%q is not safe to show", text)
		}
	})
}
