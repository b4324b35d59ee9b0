package integration

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

var shellBlock = regexp.MustCompile("(?ms)^```sh\n(.*?)^```$")

// pageCommands returns the blocks of shell commands in one section of a page in docs/.
func pageCommands(b *testbed.Bed, page, heading string) (blocks []string) {
	b.Helper()
	text, err := os.ReadFile(filepath.Join("..", "docs", page))
	b.Must(err)
	_, section, _ := strings.Cut(string(text), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, match := range shellBlock.FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		b.Fatalf("%s has no commands under %q", page, heading)
	}
	return blocks
}

// adopt makes a process that has left the test's process groups end with the test.
func adopt(b *testbed.Bed, pid int) {
	process, err := os.FindProcess(pid) // this holds a pidfd, so the id cannot come to mean another
	b.Must(err)
	b.Cleanup(func() {
		if process.Kill() == nil {
			b.Until("the process to die", func() bool { return !alive(pid) })
		}
	})
}

func TestTheMigrationPagesCommandsMoveADiskThatIsInUse(t *testing.T) {
	b := testbed.Parallel(t)
	b.Journal = filepath.Join(b.Dir, "vm.job")
	want := b.Sparse(GiB, 8)
	b.Tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", want, "vm.qcow2")
	step := func(heading string) {
		b.Helper()
		shell(b, strings.Join(pageCommands(b, "migration.md", heading), "")).Expect(0)
	}
	// qemu-io stands for the guest, on the layer that the page has it switch to.
	guestWrites := func(layer string, commands ...string) {
		qemuIO(b, "qcow2", layer, commands...)
		qemuIO(b, "raw", want, commands...)
	}

	step("1. Export the destination")
	text, err := os.ReadFile(filepath.Join(b.Dir, "target.pid"))
	b.Must(err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	b.Must(err)
	adopt(b, pid)

	step("2. Copy the disk")
	guestWrites("layer1.qcow2", "write -P 1 0 100k", "write -P 2 500M 2M")
	step("3. Copy what has changed")
	guestWrites("layer2.qcow2", "write -z 500M 1M", "write -P 3 1023M 4k")
	step("4. Last pass")
	if s := b.Status(); s.Pass != 3 || s.ReadBytes > 2*MiB {
		b.Errorf("the last pass read more than the change: %+v", s)
	}
	step("5. Verify and switch")
	b.Until("qemu-nbd to exit", func() bool { return !alive(pid) })
	b.Tool("qemu-img", "compare", "-f", "raw", "-F", "qcow2", want, "new.qcow2")
}
