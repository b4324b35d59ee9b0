package jobs

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

func TestATerminalGetsABarThatIsRedrawn(t *testing.T) {
	b := testbed.Parallel(t)
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	b.Must(err)
	defer master.Close()
	b.Must(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	b.Must(unix.IoctlSetWinsize(int(master.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	b.Must(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	b.Must(err)

	b.Setenv("TERM", "xterm")
	cmd := b.Command(testbed.Binary(), "--rate=4M", b.Dense(8*MiB), b.Path(".img"))
	cmd.Stdout, cmd.Stderr = terminal, terminal
	p := b.Launch(cmd)
	terminal.Close()
	screen := make(chan []byte, 1)
	go func() {
		shown, _ := io.ReadAll(master) // ends in EIO once the process has gone
		screen <- shown
	}()
	p.Expect(testbed.OK)
	if shown := <-screen; !regexp.MustCompile(`\d ?%[^\r\n]*/s[^\n]*\r[^\n]`).Match(shown) {
		t.Errorf("no share and rate were drawn and overwritten in %q", shown)
	}
}

func TestALogGetsPlainLinesAndASummary(t *testing.T) {
	b := testbed.Parallel(t)
	src := b.Dense(3 * MiB)
	b.Journal = ""
	p := b.Run(testbed.OK, "run", src, b.Path(".img")).Says(`3(\.0+)? MiB`)
	if strings.ContainsAny(p.Output(), "\r\x1b") || p.Stdout() != "" {
		t.Errorf("standard output: %q; standard error: %q", p.Stdout(), p.Stderr())
	}
	if said := b.Run(testbed.OK, "run", "-q", src, b.Path(".img")).Output(); said != "" {
		t.Errorf("-q printed %q", said)
	}
}

func TestProgressFollowsTheDataOfASparseDisk(t *testing.T) {
	t.Parallel()
	for name, at := range map[string]int64{"data first": 0, "data last": 64 * GiB} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src := b.Blank(64*GiB + 8*MiB)
			b.Poke(src, at, b.Noise(8*MiB))
			link := b.Link(b.Source(src), testbed.Shape{})
			link.HoldAfter(testbed.ToClient, 9*MiB/2)
			p := b.Start("run", "-q", "--progress=1", "--synchronous", "--checkpoint=20ms", link.URI, b.Path(".img"))
			p.Until("half of the work", func() bool { return strings.Contains(p.Stdout(), "50/100") })
			if work := b.Live().WorkPercent; work < 50 || work > 51 {
				b.Errorf("work_percent is %v with half of the data copied", work)
			}
			b.Run(testbed.OK, "stop")
			p.Expect(testbed.Unfinished)

			link = b.Link(b.Source(src), testbed.Shape{})
			link.HoldAfter(testbed.ToClient, 5*MiB/2)
			p = b.Start("resume", "-q", "--progress=1", "--source", link.URI)
			p.Until("the work of both processes", func() bool { return regexp.MustCompile(`7\d/100`).MatchString(p.Stdout()) })
		})
	}
}
