package integration

import (
	"bytes"
	"encoding/json"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// jsonLine has the fields of every type of line that --json prints.
type jsonLine struct {
	Type, Event, Side, Message, Next string
	ExitCode                         int   `json:"exit_code"`
	UnconfirmedBytes                 int64 `json:"unconfirmed_bytes"`
	Damaged                          []testbed.Stretch
}

func decodeLines[Line any](b *testbed.Bed, text string) (lines []Line) {
	b.Helper()
	for raw := range strings.Lines(text) {
		var line Line
		if err := json.Unmarshal([]byte(raw), &line); err != nil {
			b.Fatalf("%v in %q", err, raw)
		}
		lines = append(lines, line)
	}
	if len(lines) == 0 {
		b.Fatalf("no line of JSON was printed")
	}
	return lines
}

func jsonLines(b *testbed.Bed, p *testbed.Process) []jsonLine {
	b.Helper()
	return decodeLines[jsonLine](b, p.Stdout())
}

// keptSecret fails if the secret is in what the processes printed, in what the
// job says of itself, or in any file of its journal or of the job list.
func keptSecret(b *testbed.Bed, secret string, processes ...*testbed.Process) {
	b.Helper()
	for _, args := range [][]string{{"status"}, {"status", "--json"}, {"log"}, {"log", "--json"}} {
		processes = append(processes, b.Run(testbed.OK, args[0], args[1:]...))
	}
	for _, p := range append(processes, b.Exec("status", "--all").Expect(testbed.OK)) {
		if strings.Contains(p.Output(), secret) {
			b.Errorf("%v shows the secret:\n%s", p.Cmd, p.Output())
		}
	}
	for _, dir := range []string{b.Journal, b.StateHome()} {
		b.Must(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			data, err := os.ReadFile(path)
			if bytes.Contains(data, []byte(secret)) {
				b.Errorf("%s holds the secret", path)
			}
			return err
		}))
	}
}

func TestAPasswordReachesNeitherJournalNorLogNorStatus(t *testing.T) {
	b := testbed.Parallel(t)
	const secret = "xq7Zk2Lw9v"
	c := plainCopy(b)
	c.in.URI = strings.Replace(c.in.URI, "//", "//user:"+secret+"@", 1)
	c.out.URI = "[ qemu-nbd --object secret,id=key,data=" + secret + " -f raw " + c.dst + " ]"
	c.in.HoldAfter(testbed.ToClient, c.size/2)
	c.start("-v", "--json", "--checkpoint=20ms")
	b.AwaitConfirmed(c.process, MiB)
	first := c.crash().process
	keptSecret(b, secret, first)
	bare := b.Run(testbed.Refused, "resume").Says("secret", "--destination")
	c.resume("-v", "--destination", c.out.URI)
	keptSecret(b, secret, bare, c.process)
}

func TestJSONLinesEachHaveATypeAndEndInAResultOrAnError(t *testing.T) {
	b := testbed.Parallel(t)
	ends := func(p *testbed.Process, code int, kind string) jsonLine {
		b.Helper()
		lines := jsonLines(b, p.Expect(code))
		last := lines[len(lines)-1]
		if last.Type != kind || last.ExitCode != code || slices.ContainsFunc(lines[:len(lines)-1], func(l jsonLine) bool {
			return !slices.Contains([]string{"start", "progress", "event"}, l.Type)
		}) {
			b.Errorf("%v printed %+v", p.Cmd, lines)
		}
		return last
	}
	ends(b.Start("resume", "--json"), testbed.NoJob, "error")
	ends(b.Start("run", "--json", "--no-such-flag"), testbed.Refused, "error")
	c := halfway(b, "--json", "--log-format=json")
	c.in.Cut()
	c.process.Until("progress and a lost link", func() bool {
		return strings.Contains(c.process.Stdout(), `"progress"`) && strings.Contains(c.process.Stdout(), `"link-lost"`)
	})
	b.Run(testbed.OK, "stop")
	if last := ends(c.process, testbed.Unfinished, "error"); !strings.Contains(last.Next, "nbdcpy resume") {
		b.Errorf("no way on in %+v", last)
	}
	for _, line := range decodeLines[struct{ Time, Level, Message string }](b, c.process.Stderr()) {
		if line.Time == "" || line.Level == "" || line.Message == "" {
			b.Errorf("a line of the log lacks a field: %+v", line)
		}
	}
	c.crash()
	for _, verb := range []string{"resume", "sync", "verify"} {
		ends(b.Start(verb, "--json"), testbed.OK, "result")
	}
}

func TestMetricsAndTheLogFollowAJob(t *testing.T) {
	b := testbed.Parallel(t)
	address := "127.0.0.1:" + b.FreePort("127.0.0.1")
	c := halfway(b, "-C1", "--metrics", address)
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
	c.out.CutAfter(testbed.ToServer, 3*MiB/2)
	c.in.HoldAfter(testbed.ToClient, 4*MiB)
	for _, name := range []string{`reconnects_total{side="destination"}`, "read_bytes_total", "written_bytes_total", "window_bytes", "flush_latency_seconds"} {
		c.process.Until(name, func() bool { return metric(name) > 0 })
	}
	if metric("replayed_bytes_total") > metric("read_bytes_total") {
		b.Errorf("more was replayed than read")
	}
	awaitLog(b, c.process, "destination.*link lost.*(reset|closed|pipe)")
	awaitLog(b, c.process, "reconnected")
	b.Run(testbed.OK, "stop")
	c.crash().resume()

	var history []string
	for _, line := range jsonLines(b, b.Run(testbed.OK, "log", "--json")) {
		history = append(history, strings.TrimSpace(line.Event+" "+line.Side))
	}
	want := []string{"started", "link-lost destination", "reconnected destination", "stopped", "started", "complete"}
	if !slices.Equal(history, want) {
		b.Errorf("the history is %q, want %q", history, want)
	}
}

// awaitLog waits, because log shows only what the journal has synced.
func awaitLog(b *testbed.Bed, p *testbed.Process, pattern string) {
	b.Helper()
	p.Until("the log to say "+pattern, func() bool { return regexp.MustCompile(pattern).MatchString(b.Run(testbed.OK, "log").Stdout()) })
}

func TestTheLogShowsAnOutageWhileItLasts(t *testing.T) {
	b := testbed.Parallel(t)
	c := halfway(b, "-C1")
	b.AwaitConfirmed(c.process, c.size/2-MiB) // nothing is left to flush
	c.in.Down()
	awaitLog(b, c.process, "source.*link lost")
}

func TestTheLogNamesBadRanges(t *testing.T) {
	b := testbed.Parallel(t)
	rescue := b.File(".map", rescueMap(2*MiB, [2]int64{MiB, 4 * KiB}))
	source := b.Source(b.Dense(2*MiB), "--filter=ddrescue", "ddrescue-mapfile="+rescue)
	b.Run(testbed.Unfinished, "run", "--retries=0", source.URI, b.Path(".img"))
	b.Run(testbed.OK, "log").Says("bad range.*1048576")
	b.Run(testbed.OK, "status").Says("failed", "X", "Next .*resume")
}
