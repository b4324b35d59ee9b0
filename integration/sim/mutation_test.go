package sim

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The simulator is only worth its silence if it speaks up when the scheduler is
// wrong. Each case compiles it against a scheduler with one safeguard removed.
func TestSimulatorCatchesABrokenScheduler(t *testing.T) {
	const lost = "the destination does not durably hold it"
	for _, c := range []struct{ name, file, right, wrong, caught string }{
		{"confirming before the flush", "checkpoint.go", "if !m.dst.info.CanFlush {", "if true {", lost},
		{"keeping writes across a generation", "rewind.go", "m.unwrite()\n\tm.checkpoint.underWay = false",
			"m.checkpoint.waiting = append(m.checkpoint.waiting, m.checkpoint.covered...)\n\tm.checkpoint.underWay = false", lost},
		{"writing before the claim", "machine.go", "m.out.sync = true\n\treturn m.emitted", "m.out.sync = true\n\treturn 0", "before its claim"},
		{"submitting before the append", "loop.go", "out := l.machine.step(in)", "out := l.machine.step(in)\n\tengine.Submit(out.ops)\n\tout.ops = nil",
			"when their operation is submitted"},
	} {
		t.Run(c.name, func(t *testing.T) {
			path, err := filepath.Abs(filepath.Join("..", "..", "scheduler", c.file))
			must(t, err)
			source, err := os.ReadFile(path)
			must(t, err)
			if strings.Count(string(source), c.right) != 1 {
				t.Fatalf("%s no longer has exactly one %q", c.file, c.right)
			}
			mutant, overlay := filepath.Join(t.TempDir(), c.file), filepath.Join(t.TempDir(), "overlay.json")
			must(t, os.WriteFile(mutant, []byte(strings.Replace(string(source), c.right, c.wrong, 1)), 0o600))
			mapping, err := json.Marshal(map[string]map[string]string{"Replace": {path: mutant}})
			must(t, err)
			must(t, os.WriteFile(overlay, mapping, 0o600))

			cmd := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlay, ".", "-run", "Promises", "-seeds", "300")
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
