package ssh

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/osfile"
)

const (
	pollInterval = 10 * time.Millisecond
	// maxFolderBytes leaves room for the socket's name in a socket address.
	maxFolderBytes = 80
)

// Tunnel is an ssh that forwards a private socket to a server on its host. Any
// number of connections share it, and so the one login.
type Tunnel struct {
	process *process
	socket  int // O_PATH; it has no name left
}

// Forward makes a tunnel to target, which is localhost:PORT or a socket's path.
func (c *Client) Forward(ctx context.Context, target string, compress bool) (*Tunnel, error) {
	call, err := c.prepare(ctx)
	if err != nil {
		return nil, err
	}
	delete(call.config, "sessiontype") // -N sets it
	m := call.manner
	parent := os.TempDir()
	if len(parent) > maxFolderBytes-20 || !filepath.IsAbs(parent) || !IsPlainPath(parent) {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, "nbdcpy-")
	if err != nil {
		return nil, fmt.Errorf("cannot make a socket for ssh: %v", err) //nolint:errorlint // it is not the disk that is absent
	}
	defer func() { _ = os.RemoveAll(dir) }()
	// A shared master would keep the forwarding after this process has ended.
	// ssh cannot clear the user's forwardings and keep ours, so theirs may at least fail.
	call.firm = call.config.corrections()
	call.options = append(call.options, "-N", "-S", "none", "-o", "ClearAllForwardings=no", "-o", "ExitOnForwardFailure=no",
		"-o", "Tunnel=no", "-L", dir+"/socket:"+target)
	if compress {
		call.options = append(call.options, "-C")
	}
	p, err := c.start(ctx, call)
	if err != nil {
		return nil, err
	}
	defer p.entered()
	for deadline := time.Now().Add(p.patience); ctx.Err() == nil; {
		if fd, err := unix.Open(dir+"/socket", unix.O_PATH|unix.O_CLOEXEC, 0); err == nil {
			p.said.take() // a banner explains nothing that follows
			return &Tunnel{p, fd}, c.settle(m, nil)
		}
		if osfile.ClosedWithin(p.exited, pollInterval) || time.Now().After(deadline) {
			return nil, c.settle(m, c.failure(p, errors.New("ssh has not opened the tunnel")))
		}
	}
	p.stop()
	return nil, ctx.Err()
}

// IsPlainPath reports whether ssh takes a path as it is in a forwarding.
func IsPlainPath(path string) bool {
	for _, c := range []byte(path) {
		if c < ' ' || c == ':' || c == '$' || c == '%' || c == '\\' || c == '[' {
			return false
		}
	}
	return true
}

// Path leads to the tunnel's socket.
func (t *Tunnel) Path() string { return osfile.DescriptorPath(t.socket) }

// Alive reports whether ssh still runs.
func (t *Tunnel) Alive() bool {
	select {
	case <-t.process.exited:
		return false
	default:
		return true
	}
}

// Said returns ssh's words since the last call.
func (t *Tunnel) Said() string { return t.process.said.take() }

// Close ends ssh.
func (t *Tunnel) Close() {
	t.process.stop()
	osfile.CloseQuietly(t.socket)
}
