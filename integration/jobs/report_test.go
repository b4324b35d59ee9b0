package jobs

import (
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestAPasswordReachesNeitherJournalNorLogNorStatus(t *testing.T) {
	b := testbed.Parallel(t)
	const secret = "xq7Zk2Lw9v"
	c := fixture.PlainCopy(b)
	c.In.URI = strings.Replace(c.In.URI, "//", "//user:"+secret+"@", 1)
	c.Out.URI = "[ qemu-nbd --object secret,id=key,data=" + secret + " -f raw " + c.Dst + " ]"
	c.BeginHeld("-v", "--json", "--checkpoint=20ms")
	b.AwaitConfirmed(c.Process, MiB)
	first := c.Crash().Process
	b.AwaitUnlocked(c.Dst)
	b.KeptSecret(secret, first)
	bare := b.Run(testbed.Refused, "resume").Says("secret", "--destination")
	c.Resume("-v", "--destination", c.Out.URI)
	b.KeptSecret(secret, bare, c.Process)
}

func TestJSONLinesEachHaveATypeAndEndInAResultOrAnError(t *testing.T) {
	b := testbed.Parallel(t)
	ends := func(p *testbed.Process, code int, kind string) testbed.JSONLine {
		b.Helper()
		lines := b.JSONLines(p.Expect(code))
		last := lines[len(lines)-1]
		if last.Type != kind || last.ExitCode != code || slices.ContainsFunc(lines[:len(lines)-1], func(l testbed.JSONLine) bool {
			return !slices.Contains([]string{"start", "progress", "event"}, l.Type)
		}) {
			b.Errorf("%v printed %+v", p.Cmd, lines)
		}
		return last
	}
	ends(b.Start("resume", "--json"), testbed.NoJob, "error")
	ends(b.Start("run", "--json", "--no-such-flag"), testbed.Refused, "error")
	c := fixture.Halfway(b, "--json", "--log-format=json")
	c.In.Cut()
	c.Process.Until("progress and a lost link", func() bool {
		return strings.Contains(c.Process.Stdout(), `"progress"`) && strings.Contains(c.Process.Stdout(), `"link-lost"`)
	})
	b.Run(testbed.OK, "stop")
	if last := ends(c.Process, testbed.Unfinished, "error"); !strings.Contains(last.Next, "nbdcpy resume") {
		b.Errorf("no way on in %+v", last)
	}
	for _, line := range testbed.DecodeLines[struct{ Time, Level, Message string }](b, c.Process.Stderr()) {
		if line.Time == "" || line.Level == "" || line.Message == "" {
			b.Errorf("a line of the log lacks a field: %+v", line)
		}
	}
	c.Crash()
	for _, verb := range []string{"resume", "sync", "verify"} {
		ends(b.Start(verb, "--json"), testbed.OK, "result")
	}
}

func TestMetricsAndTheLogFollowAJob(t *testing.T) {
	b := testbed.Parallel(t)
	address := "127.0.0.1:" + b.FreePort("127.0.0.1")
	c := fixture.Halfway(b, "-C1", "--metrics", address)
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: testbed.Patience}
	metric := func(name string) float64 {
		b.Helper()
		response, err := client.Get("http://" + address + "/metrics")
		b.Must(err)
		defer response.Body.Close()
		page, err := io.ReadAll(response.Body)
		b.Must(err)
		match := regexp.MustCompile(`(?m)^nbdcpy_` + regexp.QuoteMeta(name) + ` (\S+)$`).FindSubmatch(page)
		if match == nil {
			b.Fatalf("no %s in\n%s", name, page)
		}
		value, err := strconv.ParseFloat(string(match[1]), 64)
		b.Must(err)
		return value
	}
	if size, confirmed := metric("size_bytes"), metric("confirmed_bytes"); size != 16*MiB || confirmed < 4*MiB || confirmed > 8*MiB {
		b.Errorf("%v of %v bytes are confirmed", confirmed, size)
	}
	// Writes that are cut short are sent again.
	c.Out.CutAfter(testbed.ToServer, 3*MiB/2)
	c.In.HoldAfter(testbed.ToClient, 4*MiB)
	for _, name := range []string{`reconnects_total{side="destination"}`, "read_bytes_total", "written_bytes_total", "window_bytes", "flush_latency_seconds"} {
		c.Process.Until(name, func() bool { return metric(name) > 0 })
	}
	if metric("replayed_bytes_total") > metric("read_bytes_total") {
		b.Errorf("more was replayed than read")
	}
	b.AwaitSaying(c.Process, "log", "destination.*link lost.*(reset|closed|pipe)")
	b.AwaitSaying(c.Process, "log", "reconnected")
	b.Run(testbed.OK, "stop")
	c.Crash().Resume()

	var history []string
	for _, line := range b.JSONLines(b.Run(testbed.OK, "log", "--json")) {
		if line.Event != "waiting" { // for a server that was slow to greet
			history = append(history, strings.TrimSpace(line.Event+" "+line.Side))
		}
	}
	want := []string{"started", "link-lost destination", "reconnected destination", "stopped", "started", "complete"}
	if !slices.Equal(history, want) {
		b.Errorf("the history is %q, want %q", history, want)
	}
}

func TestTheLogShowsAnOutageWhileItLasts(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b, "-C1")
	b.AwaitConfirmed(c.Process, c.Bytes/2-MiB) // nothing is left to flush
	c.In.Down()
	b.AwaitSaying(c.Process, "log", "source.*link lost")
}

func TestTheLogNamesBadRanges(t *testing.T) {
	b := testbed.Parallel(t)
	rescue := b.File(".map", testbed.RescueMap(2*MiB, [2]int64{MiB, 4 * KiB}))
	source := b.Source(b.Dense(2*MiB), "--filter=ddrescue", "ddrescue-mapfile="+rescue)
	b.Run(testbed.Unfinished, "run", "--retries=0", source.URI, b.Path(".img"))
	b.Run(testbed.OK, "log").Says("bad range.*1048576")
	b.Run(testbed.OK, "status").Says("failed", "X", "Next .*resume")
}
