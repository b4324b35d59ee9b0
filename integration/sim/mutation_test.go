package sim

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const lost = "the destination does not durably hold it"

// Each mutation removes one safeguard where BROKEN is true, and must be caught with this complaint.
var mutations = []struct{ name, file, right, wrong, caught string }{
	{"confirming before the flush", "scheduler/flush.go", "m.dst.Info.CanFlush {", "m.dst.Info.CanFlush && !BROKEN {", lost},
	{"keeping writes across a generation", "scheduler/flush.go", "m.ledger.Rewind()", "if !BROKEN { m.ledger.Rewind() } else { m.ledger.Uncover() }", lost},
	{"writing before the claim", "scheduler/internal/turn/turn.go", "t.Sync = true\n", "t.Sync = true\nif BROKEN { return 0 }\n", "before its claim"},
	{"submitting before the append", "scheduler/loop.go", "m.step(in)", "m.step(in)\nif BROKEN { engine.Submit(m.turn.Ops); m.turn.Ops = nil }",
		"when their operation is submitted"},
	{"answering a write before the journal is synced", "scheduler/internal/clients/answer.go", "|| b.gate > c.Turn.Synced", "|| b.gate > c.Turn.Synced && !BROKEN",
		"is answered before the journal"},
	{"answering a write from memory", "scheduler/internal/clients/answer.go", "enough := acknowledged", "enough := acknowledged\nif BROKEN { enough = queued }",
		"does not outlive the process"},
	{"trusting a helper's cache", "scheduler/internal/clients/answer.go", "if diesWithUs(&c.Destination.Info)", "if diesWithUs(&c.Destination.Info) && !BROKEN",
		"dies with the helper"},
	{"sending a write again over a later one", "scheduler/internal/clients/write.go", "layer.answered()", "layer.answered() && !BROKEN", "does not outlive the process"},
	{"not flushing an earlier process's writes", "scheduler/internal/ledger/late.go", "l.State.HasClientWrites()", "l.State.HasClientWrites() && !BROKEN", "passes for flushed"},
	{"keeping the destination's map across a generation", "scheduler/flush.go", "m.dst.extents.Reset(m.ledger.AllOwed())",
		"if !BROKEN { m.dst.extents.Reset(m.ledger.AllOwed()) }", lost},
	{"checking no witnesses", "scheduler/tend.go", "scrutiny >= ByWitnesses", "scrutiny >= ByWitnesses && !BROKEN", "passes for the job's|another disk"},
	{"checking only a page of a changed block", "scheduler/internal/link/identity.go", "l.checks <= wholeBlockChecks", "l.checks <= wholeBlockChecks && !BROKEN", "rolled back"},
	{"repairing from a changed source", "scheduler/modes.go", "s.HasWant && s.Sum != s.Want", "s.HasWant && s.Sum != s.Want && !BROKEN", lost},
	{"syncing past known damage", "recovery/sync.go", "events := onDamage(state, journal.Claim)", "events := onDamage(state, journal.Claim)\nif BROKEN { events = nil }", "known damage"},
	{"syncing over clients' writes", "recovery/decide.go", "case state.HasClientWrites():", "case state.HasClientWrites() && !BROKEN:", "over what clients wrote"},
	{"trusting a bitmap after a lost layer", "recovery/decide.go", "case undone:", "case undone && !BROKEN:", lost},
	{"timing out a far end that is coming back", "scheduler/internal/link/silence.go", "l.Outstanding == 0 || l.Health.Broken != nil", "l.Outstanding == 0 || l.Health.Broken != nil && !BROKEN",
		"a far end that lives is given up"},
	{"not reading a block whose checksum has changed", "scheduler/pages.go", "s.Sum == s.Want && !d.Allocate\n", "s.Sum == s.Want && !d.Allocate || BROKEN && d.Holds == table.HoldsNothing\n", lost},
	{"adopting a copy that is only in the cache", "scheduler/machine.go", "m.beginLists()", "m.beginLists()\nif BROKEN { m.adopting, m.plan.Adopts = m.plan.Adopts, false }", lost},
	{"comparing with what an unconfirmed write has left", "scheduler/pages.go", "m.adopting && untouched", "m.adopting && (untouched || BROKEN)", lost},
	{"taking a list's word for a checksum", "scheduler/write.go", "s.Diff.Unproven {", "s.Diff.Unproven && !BROKEN {", "does not match its checksum"},
	{"going by a patched block's checksum", "scheduler/pages.go", "unknown := mark.Content != journal.Summed",
		"if BROKEN { return m.src }\nunknown := mark.Content != journal.Summed", lost},
	{"restarting a helper that dies at one request", "scheduler/tend.go", "side.Blame(cause)", "if !BROKEN { side.Blame(cause) }", "restarted without end"},
	{"no admit gate for later connections", "recovery/admit.go", `return s.stillOurs(info, "")`, "if BROKEN { return nil }\nreturn s.stillOurs(info, \"\")", "writes over a"},
	{"no admit gate for later processes", "recovery/admit_audit.go", "if what == \"\" {", "if what == \"\" || BROKEN {", "writes over a|the disks differ"},
	{"no begin gate", "recovery/begin.go", "if err := cmp.Or(s.vetForWriting(),", "if BROKEN { return nil }\nif err := cmp.Or(s.vetForWriting(),", "writes over a guest"},
	{"taking a list that does not fit", "recovery/begin_lists.go", "if s.job.Unbounded {", "if s.job.Unbounded || BROKEN {", "the disks differ"},
	{"taking changes for any source", "recovery/begin_lists.go", "if spot.Failed || spot.Marked {", "if spot.Failed || spot.Marked || BROKEN {", "the disks differ"},
	{"no seal", "recovery/seal.go", "source, watched, err := s.watchedSource()", "if BROKEN { return nil }\nsource, watched, err := s.watchedSource()", "the destination is gone"},
	{"sealing without the source", "recovery/seal.go", "if err != nil || !watched {", "if err != nil || !watched || BROKEN {", "the disks differ"},
	{"sealing without witnesses", "recovery/seal.go", "spot.Witness.Bytes; spot.Differs {", "spot.Witness.Bytes; spot.Differs && !BROKEN {", "the disks differ"},
	{"remembering no tenure", "recovery/enter.go", "!recorded && to.Custody != nil", "!recorded && to.Custody != nil && !BROKEN", "writes over a"},
	{"counting an earlier verify's verdicts", "recovery/do.go", "if d.anew", "if d.anew && !BROKEN", "verify missed"},
}

// uncover lets one mutation get past the ledger's own assertions.
const uncover = "\nfunc (l *Ledger) Uncover() { l.waiting, l.covered = append(l.waiting, l.covered...), nil }\n"

// buildMutants compiles the simulator once, against a program in which a variable chooses the mutation.
func buildMutants(t *testing.T) string {
	root, err := filepath.Abs(filepath.Join("..", ".."))
	must(t, err)
	sources := map[string]string{}
	read := func(file string) string {
		if _, ok := sources[file]; !ok {
			source, err := os.ReadFile(filepath.Join(root, file))
			must(t, err)
			sources[file] = string(source)
		}
		return sources[file]
	}
	const ledger = "scheduler/internal/ledger/checkpoint.go"
	sources[ledger] = read(ledger) + uncover
	for _, m := range mutations {
		if strings.Count(read(m.file), m.right) != 1 {
			t.Fatalf("%s no longer has exactly one %q", m.file, m.right)
		}
		sources[m.file] = strings.Replace(sources[m.file], m.right, strings.ReplaceAll(m.wrong, "BROKEN", fmt.Sprintf("(mutation == %q)", m.name)), 1)
		dir := filepath.Dir(m.file)
		sources[dir+"/mutation.go"] = fmt.Sprintf("package %s\nimport \"os\"\nvar mutation = os.Getenv(\"MUTATION\")\n", filepath.Base(dir))
	}

	scratch, replace := t.TempDir(), map[string]string{}
	for file, source := range sources {
		mutant := filepath.Join(scratch, strings.ReplaceAll(file, "/", "_"))
		must(t, os.WriteFile(mutant, []byte(source), 0o600))
		replace[filepath.Join(root, file)] = mutant
	}
	mapping, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	must(t, err)
	overlay, binary := filepath.Join(scratch, "overlay.json"), filepath.Join(scratch, "sim")
	must(t, os.WriteFile(overlay, mapping, 0o600))
	build := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlay, "-c", "-o", binary, ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return binary
}

// The simulator is only worth its silence if it speaks up when nbdcpy is wrong.
func TestSimulatorCatchesEachMissingSafeguard(t *testing.T) {
	binary := buildMutants(t)
	for _, m := range mutations {
		t.Run(m.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), binary, "-test.run", "Promises", "-until", m.caught)
			cmd.Env = append(os.Environ(), "MUTATION="+m.name)
			if out, err := cmd.CombinedOutput(); err == nil || !regexp.MustCompile(m.caught).Match(out) {
				t.Errorf("not caught as %q: %v\n%s", m.caught, err, out)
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
