package guides

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestTheMigrationPagesCommandsMoveADiskThatIsInUse(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = filepath.Join(b.Dir, "vm.job")
	want := b.Sparse(GiB, 8)
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", want, "vm.qcow2")
	step := func(heading string) {
		b.Helper()
		typed(b, "migration.md", heading).Expect(0)
	}
	// qemu-io stands for the guest, on the layer that the page has it switch to.
	guestWrites := func(layer string, commands ...string) {
		b.QemuIO("qcow2", layer, commands...)
		b.QemuIO("raw", want, commands...)
	}

	step("1. Export the destination")
	text, err := os.ReadFile(filepath.Join(b.Dir, "target.pid"))
	b.Must(err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	b.Must(err)
	b.Adopt(pid)

	step("2. Copy the disk")
	guestWrites("layer1.qcow2", "write -P 1 0 100k", "write -P 2 500M 2M")
	step("3. Copy what has changed")
	guestWrites("layer2.qcow2", "write -z 500M 1M", "write -P 3 1023M 4k")
	step("4. Last pass")
	if s := b.Status(); s.Pass != 3 || s.ReadBytes > 2*MiB {
		b.Errorf("the last pass read more than the change: %+v", s)
	}
	step("5. Verify and switch")
	b.Until("qemu-nbd to exit", func() bool { return !testbed.Alive(pid) })
	b.Tool("qemu-img", "compare", "-f", "raw", "-F", "qcow2", want, "new.qcow2")
}
