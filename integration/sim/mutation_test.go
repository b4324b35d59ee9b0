package sim

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The simulator is only worth its silence if it speaks up when nbdcpy is wrong.
// Each case compiles it against a program with one safeguard removed.
func TestSimulatorCatchesEachMissingSafeguard(t *testing.T) {
	const lost = "the destination does not durably hold it"
	for _, c := range []struct{ name, file, right, wrong, caught string }{
		{"confirming before the flush", "scheduler/checkpoint.go", "if !m.dst.info.CanFlush {", "if true {", lost},
		{"keeping writes across a generation", "scheduler/rewind.go", "m.unwrite()\n\tm.checkpoint.underWay = false",
			"m.checkpoint.waiting = append(m.checkpoint.waiting, m.checkpoint.covered...)\n\tm.checkpoint.underWay = false", lost},
		{"writing before the claim", "scheduler/machine.go", "m.out.sync = true\n\treturn m.emitted", "m.out.sync = true\n\treturn 0", "before its claim"},
		{"submitting before the append", "scheduler/loop.go", "out := l.machine.step(in)", "out := l.machine.step(in)\n\tengine.Submit(out.ops)\n\tout.ops = nil",
			"when their operation is submitted"},
		{"answering a flush before the journal is synced", "scheduler/writequeue.go", "w.state != writeDurable || hot.gate > m.synced", "w.state != writeDurable",
			"a flush is answered before"},
		{"keeping the destination's map across a generation", "scheduler/rewind.go",
			"e.blocks, e.known, e.data, e.unasked = journal.RangeMap[knowledge]{}, 0, 0, m.todo.Clone()", "_ = e", lost},
		{"checking no witnesses", "scheduler/identity.go", "if scrutiny >= ByWitnesses &&", "if false &&", "passes for the job's"},
		{"syncing past known damage", "recovery/sync.go", "events := onDamage(state, journal.Claim)", "events := onDamage(state, journal.Claim)[:0]", "known damage"},
		{"repairing from a changed source", "scheduler/read.go", "m.plan.Mode == Repair && s.hasWant && !same", "false", lost},
		{"syncing over clients' writes", "recovery/decide.go", "case state.HasClientWrites():", "case false:", "over what clients wrote"},
		{"trusting a bitmap after a lost layer", "recovery/decide.go", "order.Bitmap = \"\"\n\t\td.warn", "d.warn", lost},
		{"counting an earlier verify's verdicts", "recovery/do.go", "d.request.Verb == Verify", "false", "verify missed"},
		{"not watching the source file", "scheduler/stamps.go", "case !m.sourceChanged():", "case true:", "the source changed during the pass"},
		{"checking only a page of a changed block", "scheduler/identity.go", "l.checks <= wholeBlockChecks", "false", "rolled back"},
	} {
		t.Run(c.name, func(t *testing.T) {
			path, err := filepath.Abs(filepath.Join("..", "..", c.file))
			must(t, err)
			source, err := os.ReadFile(path)
			must(t, err)
			if strings.Count(string(source), c.right) != 1 {
				t.Fatalf("%s no longer has exactly one %q", c.file, c.right)
			}
			mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
			must(t, os.WriteFile(mutant, []byte(strings.Replace(string(source), c.right, c.wrong, 1)), 0o600))
			mapping, err := json.Marshal(map[string]map[string]string{"Replace": {path: mutant}})
			must(t, err)
			must(t, os.WriteFile(overlay, mapping, 0o600))

			cmd := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlay, ".", "-run", "Promises", "-failures", "3")
			cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
			if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), c.caught) {
				t.Errorf("not caught as %q: %v\n%s", c.caught, err, out)
			}
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
