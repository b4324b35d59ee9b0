package image

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"testing"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
)

func TestOnlyTheSameFileThatHasPassedIsNotVettedAgain(t *testing.T) {
	var v vetted
	g, flaw := &driver.Generation{Ctx: t.Context()}, layout.Flaw("is flawed")
	for i, step := range []struct {
		id      string
		size    int64
		verdict error
		looks   bool
	}{{"a", 1, flaw, true}, {"a", 1, nil, true}, {"a", 1, nil, false}, {"a", 2, nil, true}, {"b", 2, nil, true}} {
		looked := false
		notes, err := v.once(g, 0, step.id, step.size, func(context.Context) (findings, error) {
			looked = true
			return findings{Notes: layout.Notes{SizeInFooter: true}}, step.verdict
		})
		if looked != step.looks || !errors.Is(err, step.verdict) || !notes.SizeInFooter {
			t.Errorf("step %d: looked %v, with %+v and the error %v", i, looked, notes, err)
		}
	}
}

func TestAnImageIsTakenAsUncheckedOnceTheTimeForVettingIsOver(t *testing.T) {
	path := t.TempDir() + "/image"
	if out, err := exec.Command("qemu-img", "create", "-f", "qcow2", path, "1G").CombinedOutput(); err != nil || os.Truncate(path, 4096) != nil {
		t.Fatalf("%v: %s", err, out)
	}
	g := &driver.Generation{Ctx: t.Context(), Side: &driver.Side{Name: path}}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := vetFiles(ctx, g, path, qcow2); !errors.Is(err, driver.ErrUnusable) {
		t.Errorf("in time: %v", err)
	}
	cancel()
	if found, err := vetFiles(ctx, g, path, qcow2); err != nil || found.unchecked == "" {
		t.Errorf("too late: %+v, %v", found, err)
	}
}
