package guides

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

// reader types the commands of docs/running-vm.md, in one of its forms.
type reader struct {
	*vm
	definitions string
	// beforeLast and whenOff are what the form has typed around the guest's shutdown.
	beforeLast, whenOff string
	afterCrash          string
}

func runningVMPage(b *testbed.Bed, heading string) []string {
	b.Helper()
	return pageCommands(b, "running-vm.md", heading)
}

// newReader has ssh lead to an sshd of the test's, whose first folder of programs it gives to start.
func newReader(b *testbed.Bed, start func(bin string) *vm) *reader {
	b.Journal = filepath.Join(b.Dir, "vm.job")
	sshd, bin := b.SSHD("127.0.0.1"), b.Path(".bin")
	wrap(b, bin, "ssh", "-F "+sshd.Config)
	b.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	r := &reader{vm: start(sshd.Home + "/bin")}
	r.definitions = strings.Join(runningVMPage(b, "Set up"), "") + fmt.Sprintf("host=far dir=%s\n", r.dir)
	// The page's many short commands share one login. nbdcpy makes its own.
	shared := b.Path(".ssh")
	b.Launch(b.Command("ssh", "-F", sshd.Config, "-MNS", shared, "far")).Until("a login", func() bool { return testbed.Exists(shared) })
	r.definitions += fmt.Sprintf("ssh() { command ssh -S %s \"$@\"; }\n", shared)
	r.start()
	return r
}

func qmpReader(b *testbed.Bed) *reader {
	r, form := newReader(b, func(string) *vm { return bareVM(b) }), runningVMPage(b, "With QMP")
	r.definitions += form[0] + form[1] + fmt.Sprintf("size=%d\n", vmBytes)
	r.beforeLast, r.whenOff = form[2], form[3]
	return r
}

func libvirtReader(b *testbed.Bed) *reader {
	r, form := newReader(b, func(bin string) *vm { return libvirtVM(b, bin) }), runningVMPage(b, "With libvirt")
	r.definitions += form[0] + form[1]
	r.afterCrash, r.whenOff = form[2], form[3]
	return r
}

// enter runs commands as a shell at a terminal does, which goes on after a failure.
func (r *reader) enter(commands string) *testbed.Process {
	r.Helper()
	return r.Shell("set +eu +o pipefail; . " + r.File(".sh", r.definitions) + "\n" + commands)
}

func (r *reader) follow(blocks ...string) {
	r.Helper()
	for _, block := range blocks {
		r.enter(block).Expect(0)
	}
}

func (r *reader) fails(commands string) {
	r.Helper()
	if p := r.enter(commands); p.Wait() == 0 {
		r.Fatalf("%s succeeded:\n%s", commands, p.Output())
	}
}

// killMidway starts a pass slowly, and kills it once it has written something.
func (r *reader) killMidway(pass int, commands string) {
	r.Helper()
	p := r.enter("export NBDCPY_RATE=1M\n" + commands)
	r.Await(p, "the pass to write", func(s testbed.Status) bool { return s.Pass == pass && s.WrittenBytes > 0 })
	p.Kill()
	r.Until("the job to rest", func() bool { return r.Status().State == "interrupted" })
	r.Setenv("NBDCPY_RATE", "0")
}

func (r *reader) copyHas(fill byte, offset, length int64) {
	r.Helper()
	if !bytes.Equal(r.Peek(filepath.Join(r.Dir, "new.img"), offset, length), bytes.Repeat([]byte{fill}, int(length))) {
		r.Fatalf("the copy does not have %d bytes of %d at %d", length, fill, offset)
	}
}

func TestTheRunningVMPageCopiesADiskThatIsBeingWritten(t *testing.T) {
	t.Parallel()
	for name, form := range map[string]func(*testbed.Bed) *reader{"QMP": qmpReader, "libvirt": libvirtReader} {
		testbed.Case(t, name, func(b *testbed.Bed) { followTheWholePage(form(b)) })
	}
}

func followTheWholePage(r *reader) {
	page := func(heading string) []string { return runningVMPage(r.Bed, heading) }
	first, further, resume := page("The first pass"), page("Further passes"), page("If a pass is interrupted")[0]
	stop := r.keepWriting()
	r.follow(first...)

	// A pass that is killed ends as of its own moment, whatever the guest writes meanwhile.
	r.Must(r.write(1, 16*MiB, 24*MiB))
	r.follow(resume)
	r.fails("copied 2")
	r.killMidway(2, further[0])
	r.fails("copied 2")
	r.Must(r.write(2, 39*MiB, 64*KiB))
	r.Must(r.write(0, 38*MiB, MiB))
	r.follow(resume, further[1])
	r.copyHas(1, 16*MiB, 24*MiB)

	// A pass loses its export. The next has more to do than what changed since then.
	r.Must(r.write(3, 64*MiB, 24*MiB))
	r.killMidway(3, strings.NewReplacer("freeze 2 1", "freeze 3 2", "frozen 2", "frozen 3").Replace(further[0]))
	r.follow("thaw")
	r.Must(r.write(4, 64*MiB, 4*KiB))
	r.follow(page("If the export is gone")...)
	r.copyHas(0, 38*MiB, MiB)
	r.copyHas(2, 39*MiB, 64*KiB)
	r.copyHas(4, 64*MiB, 4*KiB)
	r.copyHas(3, 65*MiB, 23*MiB)

	// QEMU dies with an export standing, and no bitmap is left to trust.
	r.follow("freeze 7 4")
	r.Must(r.write(5, 100*MiB, 4*KiB))
	stop()
	r.crash()
	stop = r.keepWriting()
	r.fails("freeze 8 4")
	r.enter("thaw").Wait()
	r.follow(page("If the bitmap is gone")...)
	r.follow(r.afterCrash)
	r.copyHas(5, 100*MiB, 4*KiB)

	r.Must(r.write(6, 120*MiB, 4*KiB))
	r.follow(r.beforeLast)
	r.fails(r.whenOff)
	stop()
	r.powerOff()
	last := page("The last pass")
	r.follow(r.whenOff, last[0])
	if s := r.Status(); s.ReadBytes > 8*MiB {
		r.Errorf("the last pass read more than the change: %+v", s)
	}
	r.follow(last[1])
	r.Same(r.want, filepath.Join(r.Dir, "new.img"))
	if testbed.Exists(r.dir + "/scratch.qcow2") {
		r.Errorf("the scratch file is left")
	}
}

func TestTheRunningVMPageWorksThroughATunnel(t *testing.T) {
	r := qmpReader(testbed.Parallel(t))
	r.definitions += `frozen() { echo "nbd+ssh://$host/pass-$1?socket=$dir/nbd.sock"; }` + "\n"
	blocks := slices.Concat(runningVMPage(r.Bed, "The first pass"), runningVMPage(r.Bed, "Further passes"))
	for i, block := range blocks {
		if i == 1 {
			r.Must(r.write(1, 16*MiB, 100*KiB))
			r.fails("freeze 9") // it must not empty the scratch file of the export that stands
		}
		r.follow(strings.Replace(block, `--source-host "$host"`, "", 1))
	}
	r.Same(r.want, filepath.Join(r.Dir, "new.img"))
}
