package subprocess

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// What a server said longer ago than this does not explain an error of now.
	remarkLife  = 5 * time.Second
	remarkRunes = 300
	// pipeBytes is all that a pipe holds.
	pipeBytes = 64 << 10
)

var complaintPattern = regexp.MustCompile(`(?i)error|fail`)

// listen keeps the server's output until that ends or is closed.
func (p *subprocess) listen() {
	defer close(p.silent)
	raw, err := p.output.SyscallConn()
	for ended := false; err == nil && !ended; {
		err = raw.Read(func(fd uintptr) bool {
			n, failure := p.hear(fd)
			ended = n <= 0 && !errors.Is(failure, unix.EINTR)
			return !errors.Is(failure, unix.EAGAIN)
		})
	}
}

// hear takes what is in the pipe, which never blocks.
func (p *subprocess) hear(fd uintptr) (int, error) {
	p.hearing.Lock()
	defer p.hearing.Unlock()
	if p.heard == nil {
		p.heard = make([]byte, pipeBytes)
	}
	n, err := unix.Read(int(fd), p.heard)
	if n > 0 {
		_, _ = p.tail.Write(p.heard[:n])
		p.heardAt = time.Now()
	}
	return n, err
}

// Explain implements export.Explainer. NBD carries only an errno, and the reason
// is what the server has printed just before.
func (p *subprocess) Explain(err error) error {
	for ; p != nil; p = p.feeder {
		if complaint := p.gateway.complaint(); complaint != nil {
			return fmt.Errorf("%s (%w)", complaint.Error(), err) // the errno stays the server's
		}
		if remark := p.remark(); remark != "" {
			err = fmt.Errorf("%w (%s said: %s)", err, p.Name, remark)
		}
	}
	return err
}

// catchUp is for when listen may not have had its turn since the server spoke.
func (p *subprocess) catchUp() {
	if raw, err := p.output.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _, _ = p.hear(fd) })
	}
}

// remark returns the latest complaint, or else the latest line.
func (p *subprocess) remark() string {
	p.catchUp()
	p.hearing.Lock()
	defer p.hearing.Unlock()
	if time.Since(p.heardAt) > remarkLife {
		return ""
	}
	lines := strings.Split(p.tail.String(), lineJoint)
	slices.Reverse(lines)
	line := []rune(lines[max(slices.IndexFunc(lines, complaintPattern.MatchString), 0)])
	if len(line) > remarkRunes { // the cause tends to come last
		return string(line[:remarkRunes/3]) + "..." + string(line[len(line)-2*remarkRunes/3:])
	}
	return string(line)
}
