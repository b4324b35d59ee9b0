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
		"bad " + phrase + "!":            "bad ***!",
		"HTTP 416 for part 1":            "HTTP 416 for part ***",
		"moved to https://cdn/d?s=x now": "moved to https://cdn/d?s=*** now",
		phrase + padding:                 "...***" + padding,
	} {
		output := tail{secrets: []string{"horse", "1", phrase}}
		_, _ = output.Write([]byte(said))
		if got := output.String(); got != want {
			t.Errorf("got %.40q, want %.40q", got, want)
		}
	}
}
