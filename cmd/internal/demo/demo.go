// Package demo shows a copy being killed, resumed and cut off. The servers run in
// this process, and the commands are this program's real ones.
package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/cmd/internal/units"
)

const (
	diskBytes = 64 << 20
	// unflushedBytes is the least that the power cut is to lose.
	unflushedBytes = 2 << 20
	// rate makes the first half of the copy slow enough to watch.
	rate       = "20M"
	journalDir = "demo.job"
	// patience is for a loaded machine; the demo takes a few seconds.
	patience = time.Minute
)

type show struct {
	ctx       context.Context
	out       io.Writer
	self, dir string
}

// Run gives the show on out, and fails unless the copy ends up right.
func Run(ctx context.Context, out io.Writer) (err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s := &show{ctx: ctx, out: out}
	if s.self, err = os.Executable(); err != nil {
		return err
	}
	if s.dir, err = os.MkdirTemp("", "nbdcpy-demo-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(s.dir)) }()

	var (
		disks [2]served
		uris  [2]string
	)
	for side, d := range []*disk{generatedDisk(diskBytes), usedDisk(diskBytes)} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		disks[side], uris[side] = serve(d, listener, side == 0), "nbd://"+listener.Addr().String()
		defer func() { _ = disks[side].server.Shutdown(ctx) }() // its clients are gone
	}
	return s.play(disks[0], disks[1], uris)
}

func (s *show) play(source, destination served, uris [2]string) error {
	s.say("Two NBD servers are running, each with a disk of %s.", units.Bytes(diskBytes))
	s.say("The destination loses whatever it has not flushed when its power is cut.")
	if err := s.killMidway(destination, s.command("run", "--rate", rate, uris[0], uris[1])); err != nil {
		return err
	}
	s.say("\nKilled it with SIGKILL, and cut the power: %s of unflushed writes are lost.", units.Bytes(destination.unflushed()))
	destination.cutPower()
	// Counting bytes puts the cut inside the resumed copy, however fast that is.
	destination.after(unflushedBytes, func() {
		s.say("\nCut the link to the destination in the middle of a write. The copy goes on by itself.\n")
		destination.link.cut()
	})

	for _, args := range [][]string{{"status"}, {"resume", "--rate", "0"}, {"verify"}} {
		if err := s.command(args[0], args[1:]...).Run(); err != nil {
			return fmt.Errorf("the demo's %s failed: %w", args[0], err)
		}
	}
	if err := s.until(func() bool { return source.server.Clients()+destination.server.Clients() == 0 }); err != nil {
		return err
	}
	destination.cutPower()
	if !bytes.Equal(source.data, destination.data) {
		return errors.New("the demo's destination differs from its source")
	}
	s.say("\nCut the power once more, and compared every byte: the disks are identical.")
	return nil
}

// killMidway returns once the copy is dead, with part of the disk confirmed.
func (s *show) killMidway(destination served, copying *exec.Cmd) error {
	if err := copying.Start(); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- copying.Wait() }()
	err := s.until(func() bool {
		answer, _ := control.Ask(filepath.Join(s.dir, journalDir), control.Request{Form: status.Brief})
		live, _, _ := query.Decode(answer) // there is no answer until the copy listens
		return len(ended) > 0 || live.ConfirmedBytes >= diskBytes/3 && destination.unflushed() >= unflushedBytes
	})
	_ = copying.Process.Kill() // it may have ended, which its status shows
	if cause := <-ended; err == nil && copying.ProcessState.Exited() {
		return errors.Join(errors.New("the demo's copy ended before it was killed"), cause)
	}
	return errors.Join(err, s.until(func() bool { return destination.server.Clients() == 0 }))
}

func (s *show) until(holds func() bool) error {
	for !holds() {
		select {
		case <-s.ctx.Done():
			return fmt.Errorf("the demo was cut short: %w", s.ctx.Err())
		case <-time.After(20 * time.Millisecond):
		}
	}
	return nil
}

func (s *show) say(format string, args ...any) { _, _ = fmt.Fprintf(s.out, format+"\n", args...) }

// command shows a command, and prepares it to run apart from the user's own jobs and settings.
func (s *show) command(verb string, args ...string) *exec.Cmd {
	args = append([]string{verb, "--journal", journalDir}, args...)
	s.say("\n$ nbdcpy %s", text.Quote(args...))
	cmd := exec.CommandContext(s.ctx, s.self, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "NBDCPY_") && !strings.HasPrefix(variable, "NBDCPY_ENGINE=")
	})
	cmd.Env = append(cmd.Env, "XDG_STATE_HOME="+filepath.Join(s.dir, "state"))
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.dir, s.out, s.out
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}
