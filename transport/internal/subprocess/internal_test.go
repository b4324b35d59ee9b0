package subprocess

import (
	"strings"
	"testing"
	"time"
)

// What the external tests need to know and to reach.
const OutputTailBytes = outputTailBytes

var Start = start

func (p *subprocess) Said() string                   { return p.tail.String() }
func (p *subprocess) PID() int                       { return p.cmd.Process.Pid }
func (p *subprocess) Stop(grace time.Duration) error { return p.stop(grace) }

func TestOutputShowsNoPartOfASecret(t *testing.T) {
	const phrase = "correct horse battery"
	padding := strings.Repeat("-", outputTailBytes-len("ct horse battery"))
	for said, want := range map[string]string{
		"bad " + phrase + "!":                "bad ***!",
		"port 4100 of 127.0.0.1 refuses 100": "port 4100 of 127.0.0.1 refuses ***",
		"moved to https://cdn/d?s=x now":     "moved to https://cdn/d?s=*** now",
		phrase + padding:                     "...***" + padding,
	} {
		output := tail{secrets: []string{"horse", "1", "100", phrase}}
		_, _ = output.Write([]byte(said))
		if got := output.String(); got != want {
			t.Errorf("got %.40q, want %.40q", got, want)
		}
	}
}

func TestAURLNeedsNoCommandAroundItToBeMasked(t *testing.T) {
	url := []string{"https://token@host/d?grant=x"}
	if got := Display(url); got != "https://***@host/d?grant=***" || !HasSecret(url) {
		t.Errorf("it is shown as %s", got)
	}
}

func TestOnlyVHDXAndVDIGetOneRequestAtATime(t *testing.T) {
	for line, serial := range map[string]bool{
		"qemu-nbd --format=vhdx d": true, "qemu-nbd -f vdi d": true, "qemu-nbd --image-opts driver=vhdx,file.filename=d": true,
		"qemu-nbd --format=vmdk d": false, "qemu-nbd -f raw d.vhdx": false,
	} {
		if c := (Command{Argv: strings.Fields(line)}); c.losesOverlappingWrites() != serial {
			t.Errorf("%s: want %v", line, serial)
		}
	}
}
