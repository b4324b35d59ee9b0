package guides

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

const readme = "../README.md"

// newHost starts an sshd that answers to any name.
func newHost(b *testbed.Bed) *testbed.SSHD {
	b.Helper()
	host := b.SSHD("127.0.0.1")
	b.Setenv("NBDCPY_SSH", host.Client())
	return host
}

func TestTheReadmesFirstCopiesWorkAsTyped(t *testing.T) {
	b := testbed.Parallel(t)
	host, disk := newHost(b), filepath.Join(b.Dir, "disk.img")
	typed(b, readme, "A first copy").Expect(0).Says(`complete: 64 MiB.* from \S*/disk.img to \S*/copy.img`, `to new:~/disk.img`)
	b.Same(disk, filepath.Join(b.Dir, "copy.img"))
	b.Same(disk, filepath.Join(host.Home, "disk.img"))
}

func TestTheReadmesInterruptedCopyLooksAsShownAndIsResumed(t *testing.T) {
	b := testbed.Parallel(t)
	disk := filepath.Join(b.Dir, "disk.img")
	b.Must(os.Rename(b.Dense(64*MiB), disk))
	steps := pageCommands(b, readme, "Interrupting and resuming")
	const sleep = `sleep() { until nbdcpy status --json | jq -e '.confirmed_bytes > 0' >/dev/null; do command sleep 0.1; done; }` + "\n"
	printed := b.Shell(sleep + steps[0]).Expect(0).Says(`State +interrupted`).Stdout()

	_, printed, _ = strings.Cut(printed, "State ")
	_, shown, _ := strings.Cut(page(b, readme), "```text\nState ")
	shown, _, _ = strings.Cut(shown, "```")
	label := regexp.MustCompile(`\n.{12}`)
	if !slices.Equal(label.FindAllString(printed, -1), label.FindAllString(shown, -1)) {
		b.Errorf("the README shows\n%s\nbut status has other lines:\n%s", shown, printed)
	}
	b.Shell(steps[1]).Expect(0).Says("no differences")
	b.Same(disk, filepath.Join(b.Dir, "slow.img"))
}

func TestNoArgumentsGetTheQuickStart(t *testing.T) {
	testbed.Parallel(t).Exec().Expect(testbed.Refused).Says("nbdcpy SRC DST", "nbdcpy demo", "nbdcpy --help")
}
