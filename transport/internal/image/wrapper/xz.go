package wrapper

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// XZProgram unpacks xz. It is several times as fast as the decoders that are written in Go.
const XZProgram = "xz"

const (
	// threadsBytes bounds the memory with which xz unpacks several blocks at a time, together with a block that is held.
	threadsBytes = 64 << 20
	threadsLimit = "--memlimit-mt-decompress="
	pipeBytes    = 1 << 20
	maxSaidBytes = 512
)

var errKilled = errors.New("xz has been killed")

type xzProcess struct {
	cmd    *exec.Cmd
	output *os.File
	said   said
	wait   func() error
}

// said keeps the start of what it is given.
type said struct{ text []byte }

func (s *said) Write(p []byte) (int, error) {
	s.text = append(s.text, p[:min(len(p), maxSaidBytes-len(s.text))]...)
	return len(p), nil
}

func xzCommand(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, XZProgram, args...)
	// It ends with its pipes, and not with the terminal's signals.
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), "XZ_OPT=", "XZ_DEFAULTS=", "LC_ALL=C"), &syscall.SysProcAttr{Setpgid: true}
	return cmd
}

// hasThreads is asked of the program once. Before version 5.4 it unpacks with one thread, and knows no limit for more.
var hasThreads struct {
	sync.Once
	yes bool
}

func (f *File) startXZ(ctx context.Context, head []byte, packed io.Reader, tail []byte) (io.ReadCloser, error) {
	hasThreads.Do(func() {
		probe := xzCommand(context.WithoutCancel(ctx), threadsLimit+"1", "--version")
		hasThreads.yes = f.Start(probe) == nil && probe.Wait() == nil
	})
	// The decoder needs a little beside its window.
	args := []string{"--decompress", "--stdout", "--format=xz", "--memlimit-decompress=" + strconv.Itoa(maxWindowBytes+1<<20)}
	if hasThreads.yes {
		args = append(args, "--threads=0", threadsLimit+strconv.FormatInt(max(threadsBytes-f.heldBytes, 1), 10))
	}
	output, theirs, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer func() { _ = theirs.Close() }()
	_, _ = unix.FcntlInt(theirs.Fd(), unix.F_SETPIPE_SZ, pipeBytes) // fewer wake-ups
	p := &xzProcess{cmd: xzCommand(ctx, args...), output: output}
	p.cmd.Stdout, p.cmd.Stderr, p.wait = theirs, &p.said, sync.OnceValue(p.cmd.Wait)
	feed, err := p.cmd.StdinPipe()
	if err == nil {
		err = f.Start(p.cmd)
	}
	if err != nil {
		_ = output.Close()
		return nil, err
	}
	fed := make(chan struct{})
	go func() {
		defer close(fed)
		_, _ = io.Copy(feed, io.MultiReader(bytes.NewReader(head), packed, bytes.NewReader(tail))) // xz tells if it lacks anything
		_ = feed.Close()
	}()
	return &fedProcess{p, fed}, nil
}

func (p *xzProcess) Read(b []byte) (int, error) {
	n, err := p.output.Read(b)
	if !errors.Is(err, io.EOF) {
		return n, err
	}
	if err = p.wait(); err == nil {
		return n, io.EOF
	}
	cause, _, _ := strings.Cut(strings.TrimPrefix(string(p.said.text), "xz: (stdin): "), "\n")
	switch {
	case p.cmd.ProcessState == nil || p.cmd.ProcessState.ExitCode() <= 0:
		return n, fmt.Errorf("%w (%v)", errKilled, err) //nolint:errorlint // its class is errKilled's
	case strings.Contains(cause, "Memory usage limit"):
		return n, errWindow
	case strings.Contains(cause, "Unexpected end of input"):
		return n, io.ErrUnexpectedEOF
	}
	return n, fmt.Errorf("xz says %q", cause)
}

// fedProcess is closed after its context has ended, and then no longer reads its input.
type fedProcess struct {
	*xzProcess
	fed chan struct{}
}

func (p *fedProcess) Close() error {
	_ = p.wait() // it has been killed, unless it had ended
	<-p.fed
	return p.output.Close()
}
