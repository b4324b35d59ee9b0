package recovery

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// stateOf builds a complete job of four blocks, and changes it by each word.
func stateOf(words string) *journal.State {
	state := &journal.State{Course: journal.Course{Stage: journal.Copied}}
	job := journal.Job{Length: 4 << 20, BlockSize: 1 << 20, Pass: 1, Prepared: true, Disks: [2]journal.Disk{disk("nbd://a"), disk("nbd://b")}}
	state.Apply(&journal.Event{Kind: journal.Define, Job: &job})
	state.Apply(&journal.Event{Kind: journal.Confirm, Span: job.Blocks(), Content: journal.Summed})
	on := func(block int64, e journal.Event) {
		e.Span = journal.Span{Start: block, End: block + 1}
		state.Apply(&e)
	}
	c := &state.Course
	for word := range strings.FieldsSeq(words) {
		map[string]func(){
			"unfinished": func() { on(0, journal.Event{Kind: journal.Claim}); c.Stage = journal.Copying },
			"written":    func() { on(1, journal.Event{Kind: journal.Own}); c.Kind = journal.Served },
			"damaged":    func() { on(2, journal.Event{Kind: journal.Check, Verdict: journal.Damaged}) },
			"diverged":   func() { on(2, journal.Event{Kind: journal.Check, Verdict: journal.Diverged}) },
			"cloned":     func() { on(3, journal.Event{Kind: journal.Confirm, Content: journal.Cloned}) },
			"served":     func() { c.Kind = journal.Served },
			"stale":      func() { c.Stage = journal.Stale },
			"trusting":   func() { c.Stage, c.Provisional = journal.Copying, true },
			"unstamped":  func() { c.Stage, c.Stamps[src].ID = journal.Copying, "file" },
			"syncing": func() {
				c.Sync = journal.Order{Asked: true, Bitmap: "one", Disks: [2]journal.Disk{disk("nbd://layer")}}
			},
			"surveying": func() { state.Job.Bitmap = "one" },
			"checking":  func() { c.Check.Asked = true },
			"repairing": func() { c.Check = journal.Order{Asked: true, Repair: true} },
			"elsewhere": func() { c.Check = journal.Order{Asked: true, Disks: [2]journal.Disk{dst: disk("nbd://c")}} },
			"owing":     func() { c.ThenVerify = true },
			"piped":     func() { state.Job.Piped, state.Job.Disks[src].Size = true, -1 },
		}[word]()
	}
	return state
}

func disk(word string) journal.Disk { return journal.Disk{Name: word, Words: []string{word}} }

// describe gives the steps, the disks that they use (with ? if they can do without) and whether they write, or the class of refusal.
func describe(d Decision, err error) string {
	switch {
	case errors.Is(err, ErrRefused):
		return "refused"
	case errors.Is(err, scheduler.ErrDiffers):
		return "differs"
	}
	var words []string
	for _, step := range d.steps {
		words = append(words, [...]string{"recall", "reach", "reread", "pass", "copy", "serve", "check"}[step])
	}
	for side, used := range d.Uses {
		if used {
			words = append(words, strings.TrimPrefix(d.Job.Disks[side].Name, "nbd:/")+map[bool]string{true: "?"}[d.optional[side]])
		}
	}
	if !d.Writes {
		words = append(words, "read-only")
	}
	return strings.TrimSpace(strings.Join(words, " ") + " " + d.Bitmap)
}

func TestWhatEachRequestComesTo(t *testing.T) {
	resume, run, serve := Request{}, Request{Verb: Run}, Request{Verb: Serve}
	sync, layer := Request{Verb: Sync}, Request{Verb: Sync, Bitmap: "two", Disks: [2]journal.Disk{disk("nbd://top")}}
	verify, repair := Request{Verb: Verify}, Request{Verb: Verify, Check: VerifyOptions{Repair: true}}
	for _, c := range []struct {
		state   string
		request Request
		want    string
	}{
		{"", resume, "recall /a? /b? read-only"},
		{"", Request{Vouched: true, Disks: [2]journal.Disk{dst: disk("nbd://c")}}, "check /a? /c read-only"},
		{"", Request{Vouched: true, Disks: [2]journal.Disk{dst: disk("nbd://b")}, Overtaken: "another"}, "check /a? /b read-only"},
		{"unfinished", resume, "reach copy /a /b"},
		{"unfinished surveying", resume, "reach copy /a /b one"},
		{"unfinished damaged", resume, "reach copy /a /b"},
		{"unfinished diverged", resume, "pass copy /a /b"},
		{"unfinished piped", resume, "refused"},
		{"unstamped", resume, "reach copy /a /b"},
		{"stale", resume, "pass copy /a /b"},
		{"trusting", resume, "reread copy /a /b"},
		{"damaged", resume, "differs"},
		{"", Request{Overtaken: "another"}, "differs"},
		{"unfinished", Request{Overtaken: "another"}, "differs"},
		{"unfinished", Request{Overtaken: "another", Vouched: true}, "reach copy /a /b"},

		{"syncing", resume, "pass copy /layer /b one"},
		{"syncing", Request{Disks: [2]journal.Disk{disk("nbd://layer")}}, "pass copy /layer /b one"},
		{"syncing", Request{Disks: [2]journal.Disk{disk("nbd://top")}}, "pass copy /top /b"},
		{"syncing", Request{Verb: Run, Disks: [2]journal.Disk{disk("nbd://a")}}, "refused"},
		{"checking", resume, "check /a? /b read-only"},
		{"repairing damaged", resume, "check /a /b"},
		{"elsewhere", resume, "check /a? /c read-only"},
		{"elsewhere unfinished", resume, "reach copy /a /b"},
		{"owing", run, "check /a? /b read-only"},
		{"owing unfinished", resume, "reach copy check /a /b"},
		{"owing", Request{ThenVerify: new(false)}, "recall /a? /b? read-only"},

		{"", layer, "pass copy /top /b two"},
		{"syncing", layer, "pass copy /top /b"},
		{"stale", layer, "pass copy /top /b"},
		{"trusting", layer, "pass copy /top /b"},
		{"syncing", sync, "pass copy /layer /b"},
		{"checking", sync, "pass copy /a /b"},
		{"", Request{Verb: Sync, ThenVerify: new(true)}, "pass copy check /a /b"},
		{"", Request{Verb: Sync, Overtaken: "another"}, "differs"},
		{"written", sync, "refused"},
		{"piped", sync, "refused"},

		{"", verify, "check /b read-only"},
		{"syncing", verify, "check /b read-only"},
		{"cloned", verify, "check /a /b read-only"},
		{"", Request{Verb: Verify, Overtaken: "another"}, "check /b read-only"},
		{"", Request{Verb: Verify, Check: repair.Check, Overtaken: "another"}, "differs"},
		{"piped", Request{Verb: Verify, Check: VerifyOptions{Compare: true}}, "refused"},
		{"written", repair, "refused"},

		{"unfinished", serve, "reach serve /a /b"},
		{"trusting", serve, "reread serve /a /b"},
		{"trusting damaged", Request{Verb: Serve, KeepDamaged: true}, "refused"},
		{"served", run, "refused"},
		{"written", resume, "reach serve /b"},
		{"written unfinished", resume, "reach serve /a /b"},
		{"written checking", resume, "check /b read-only"},
		{"written checking", serve, "reach serve /b"},
		{"served syncing", resume, "pass serve /layer /b one"},
		{"served damaged", resume, "differs"},
		{"written damaged", resume, "refused"},
		{"written damaged unfinished", resume, "refused"},
		{"written damaged", Request{KeepDamaged: true}, "reach serve /b"},
		{"written stale", resume, "differs"},
		{"written stale", Request{AllowChanges: true}, "reach serve /a /b"},
	} {
		if got := describe(Decide(stateOf(c.state), c.request)); got != c.want {
			t.Errorf("a job that is %q, asked %+v:\ngot %q, want %q", c.state, c.request, got, c.want)
		}
	}
}

func TestAVerifyLeavesAnEarlierSyncAskedFor(t *testing.T) {
	d, err := Decide(stateOf("syncing owing"), Request{Verb: Verify})
	if c := d.Intent; err != nil || c.Sync.Bitmap != "one" || !c.Check.Asked || !c.ThenVerify {
		t.Errorf("%+v, %v", c, err)
	}
}

func TestWhatIsAdvisedNext(t *testing.T) {
	for state, want := range map[string]string{
		"": "", "served": "", "unfinished piped": "", "written damaged": "", "written stale": "", "written damaged unfinished": "",
		"unfinished": "resume", "syncing": "resume", "syncing damaged": "resume", "checking": "resume", "owing": "resume", "unstamped": "resume",
		"damaged": "repair", "diverged": "sync", "stale": "sync",
	} {
		got := ""
		if next, ok := Next(stateOf(state), ""); ok {
			got = map[string]string{"0 false": "resume", "3 false": "sync", "4 true": "repair"}[fmt.Sprint(next.Verb, " ", next.Check.Repair)]
		}
		if got != want {
			t.Errorf("a job that is %q: got %q, want %q", state, got, want)
		}
		if next, ok := Next(stateOf(state), "another"); ok && state != "checking" && state != "owing" {
			t.Errorf("a job that is %q and overtaken is advised %+v", state, next)
		}
	}
}
