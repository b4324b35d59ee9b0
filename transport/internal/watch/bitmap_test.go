package watch_test

import (
	"os/exec"
	"strings"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func withBitmaps(t *testing.T) string {
	path := qcow2File(t)
	Run(t, "qemu-img", "bitmap", "--add", path, "running")
	Run(t, "qemu-img", "bitmap", "--add", "--disable", path, "stopped")
	return path
}

func TestOnlyABitmapThatMissesChangesHasAFlaw(t *testing.T) {
	t.Parallel()
	path := withBitmaps(t)
	for name, want := range map[string]string{"running": "", "stopped": "it is disabled"} {
		for _, e := range []Endpoint{asImage(path), spellings(path)["far image"], viaQEMU("qcow2", path, "-r", "-B", name), viaQEMU("qcow2", path, "-B", name)} {
			d := drive(t, e, Config{Bitmap: name})
			if got := d.Connect(Source).BitmapFlaw; got != want {
				t.Errorf("%s of %s: %q, want %q", name, e, got, want)
			} else if want == "" {
				d.Survey(Dirty, Source, 0, diskBytes)
			}
			Check(d.Close())
		}
	}
}

func TestAnInconsistentBitmapLeavesAnImageReadableAndACommandUnusable(t *testing.T) {
	t.Parallel()
	path := withBitmaps(t)
	_ = exec.Command("qemu-io", "-c", "write 0 512", "-c", "sigraise 9", path).Run()
	d := drive(t, asImage(path), Config{Bitmap: "running"})
	for range 2 {
		if got := d.Connect(Source).BitmapFlaw; !strings.Contains(got, "inconsistent") {
			t.Errorf("the flaw is %q", got)
		}
		d.Read(Source, 0, 512)
		WantError(t, d.Lose(Drop, Source), nil, "")
	}
	command := drive(t, viaQEMU("qcow2", path, "-r", "-B", "running"), Config{Bitmap: "running"})
	WantError(t, command.Lose(Connect, Source), ErrUnusable, "a sync without --bitmap")
}
