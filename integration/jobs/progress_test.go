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
