package jobs

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

func TestStatusFollowsAJobFromRunningThroughACrashToComplete(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = b.Path(strings.Repeat("deep", 30)) // too long for a socket's address
	c := fixture.Halfway(b)
	live := b.Status()
	if live.State != "running" || live.SizeBytes != c.Bytes || live.ConfirmedBytes >= c.Bytes || len(live.Inflight) == 0 ||
		live.Source.URI != c.In.URI || live.Destination.URI != c.Out.URI || live.Source.Connections == 0 ||
		live.Version != 1 || live.Pass != 1 || live.Journal != b.Journal || !live.Durable {
		t.Errorf("live: %+v", live)
	}
	b.Run(testbed.OK, "status").Says("running", `\d+(\.\d+)? ?%`)

	dead := c.Crash().ConfirmedIsRight(c.Src, c.Dst)
	if dead.State != "interrupted" || dead.Job != live.Job || dead.ConfirmedBytes < live.ConfirmedBytes || len(dead.Inflight) == 0 {
		t.Errorf("after a kill: %+v", dead)
	}
	for _, r := range dead.Inflight {
		confirmed := slices.ContainsFunc(dead.Confirmed, func(c [2]int64) bool { return r.Offset < c[0]+c[1] && c[0] < r.Offset+r.Length })
		if confirmed || !slices.Contains(strings.Fields("claimed requesting reading writing confirming written"), r.State) {
			t.Errorf("in flight: %+v; confirmed: %v", r, dead.Confirmed)
		}
	}
	b.Run(testbed.OK, "status").Says("interrupted", "nbdcpy resume")

	c.Resume()
	if done := b.Status(); done.State != "complete" || len(done.Inflight) != 0 || !slices.Equal(done.Confirmed, [][2]int64{{0, c.Bytes}}) {
		t.Errorf("at the end: %+v", done)
	}
	b.Run(testbed.OK, "resume") // with the destination gone
}

func TestStatusJSONHasEveryPromisedField(t *testing.T) {
	b := testbed.Parallel(t)
	b.Run(testbed.OK, "run", b.Dense(KiB), b.Path(".img"))
	var fields map[string]json.RawMessage
	b.Must(json.Unmarshal([]byte(b.Run(testbed.OK, "status", "--json").Stdout()), &fields))
	for name := range strings.FieldsSeq(`version job journal pass state source destination size_bytes confirmed_bytes
		read_bytes written_bytes zeroed_bytes replayed_bytes bytes_per_second eta_seconds durable inflight bad error`) {
		if fields[name] == nil {
			t.Errorf("no field %s", name)
		}
	}
	for name, want := range map[string]string{"inflight": "[]", "bad": "[]", "error": "null", "confirmed": "", "written_bytes": "1024"} {
		if string(fields[name]) != want {
			t.Errorf("%s is %q, want %q", name, fields[name], want)
		}
	}
}

func TestStatusNeverMakesASimultaneousResumeFail(t *testing.T) {
	b := testbed.Parallel(t)
	c := fixture.Halfway(b).Crash()
	polls := []*testbed.Process{b.Start("status"), b.Start("status"), b.Start("status")}
	c.Process = b.Start("resume")
	c.Process.Until("the end", func() bool { return b.Status().State == "complete" })
	for _, poll := range polls {
		poll.Expect(testbed.OK)
	}
	c.Finish()
}
