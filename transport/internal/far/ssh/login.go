package ssh

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

// script finds or receives nbdcpy on the far host, and becomes it. It goes through
// the user's login shell, which may be csh or fish, so it has no single quote,
// backslash, exclamation mark or comment, and is sent as one line. It checks the cache
// folder from inside and stays there, so that nobody can put another in its place.
//
//go:embed start.sh
var script string

var remoteCommand = "exec sh -c '" + strings.ReplaceAll(strings.TrimSpace(script), "\n", " ") + "'"

// The arguments by which the script calls nbdcpy. A release without a far end
// refuses them as unknown flags.
const (
	ProtocolFlag = "--far-protocol"
	EndFlag      = "--far-end"
	// SudoFlag comes with the program that sudo is to run.
	SudoFlag = "--far-sudo"
)

const (
	marker = "nbdcpy-far: "
	// Ready is the far end's last text before its frames.
	Ready = "\n" + marker + "ready\n"
	// maxNoiseBytes bounds what a login may print before that.
	maxNoiseBytes = 1 << 20
)

// Session is an ssh connection with a far end behind it.
type Session struct {
	process *process
	out     *bufio.Reader
	config  configuration
}

func (s *Session) Read(b []byte) (int, error) {
	n, err := s.out.Read(b)
	if errors.Is(err, io.EOF) {
		said, _ := s.process.lastWords()
		err = fmt.Errorf("ssh has ended: %s", cmp.Or(said, "the far end has left"))
	}
	return n, err
}

func (s *Session) Write(b []byte) (int, error) { return s.process.in.Write(b) }

// Close ends ssh, and waits for that.
func (s *Session) Close() error {
	s.process.stop()
	return nil
}

// Purpose is what a login is for.
type Purpose uint8

const (
	// Start makes a new far end.
	Start Purpose = iota
	// Return joins one to which all other paths are lost.
	Return
	// Spare joins one too, but the job can do without it.
	Spare
)

// Login starts an nbdcpy on the host.
func (c *Client) Login(ctx context.Context, purpose Purpose) (*Session, error) {
	call, err := c.prepare(ctx)
	if err != nil {
		return nil, err
	}
	// ssh's zlib would only slow down what is compressed already, or is not meant to be.
	call.options = append(call.options, "-o", "ClearAllForwardings=yes", "-o", "Compression=no")
	if purpose == Spare {
		types := call.config.untouchedKeyTypes()
		if types == "" {
			return nil, driver.Markf(ErrDenied, "ssh names no type of key for %s that needs no touch", c.Host)
		}
		call.manner, call.options = spare, append(call.options, "-S", "none")
		call.firm = append(call.firm, "-o", "PubkeyAcceptedKeyTypes="+types)
	}
	m := call.manner
	p, err := c.start(ctx, call, remoteCommand)
	if err != nil {
		return nil, err
	}
	s := &Session{p, bufio.NewReader(p.out), call.config}
	detach := context.AfterFunc(ctx, p.stop)
	if err = c.converse(ctx, s, m, c.Sudo && purpose == Start); !detach() {
		err = ctx.Err()
	}
	if err != nil {
		p.stop()
		return nil, c.settle(m, err)
	}
	return s, c.settle(m, nil)
}

// converse is this end of the script. Only a new far end needs sudo: root's lets the login's user join.
func (c *Client) converse(ctx context.Context, s *Session, m manner, sudo bool) error {
	p, user := s.process, "login"
	if sudo {
		user = "root"
	}
	// The line is a comment to a shell that a login starts in place of the script.
	// If ssh has ended already, its output tells why.
	_, _ = fmt.Fprintf(p.in, "# %d %s %s %s\n", wire.Version, buildName(), user, c.Program)
	_ = p.out.SetReadDeadline(time.Now().Add(p.patience))
	word, detail, err := nextMarker(s.out, p.said)
	p.entered()
	if err == nil && word == "absent" {
		if err := c.mayInstall(detail, m); err != nil {
			return err
		}
		p.said.take() // a banner explains nothing that follows
		if err := c.install(p); err != nil {
			return err
		}
		word, detail, err = nextMarker(s.out, p.said)
	}
	if err == nil && sudo && word == SudoAsks {
		if word, detail, err = c.answerSudo(ctx, s, m, detail); err != nil {
			return err
		}
	}
	switch {
	case err != nil:
		return c.failure(p, err)
	case word == "ready":
		p.said.take()
		return errors.Join(p.out.SetReadDeadline(time.Time{}), p.in.SetWriteDeadline(time.Time{}))
	case word == SudoFails, word == SudoIsAbsent:
		return c.sudoRefusal(word, detail)
	}
	said, _ := p.lastWords()
	return c.unfit(word, detail, said)
}

// nextMarker returns the script's next line. What a login prints before that goes
// to noise: an account that is closed or restricted gives its reason there.
func nextMarker(r *bufio.Reader, noise *words) (word, detail string, err error) {
	for skipped := 0; skipped < maxNoiseBytes; {
		line, err := r.ReadSlice('\n')
		if rest, ok := bytes.CutPrefix(line, []byte(marker)); ok && err == nil {
			word, detail, _ = strings.Cut(strings.TrimSpace(string(rest)), " ")
			return word, wire.Text(detail), nil
		}
		if _, _ = noise.Write(line); err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return "", "", err
		}
		skipped += len(line)
	}
	return "", "", driver.Markf(ErrDenied, "it has printed more than %d bytes", maxNoiseBytes)
}

// unfit explains why the script has given up.
func (c *Client) unfit(word, folder, said string) error {
	const otherwise = "install nbdcpy there, or name one with --remote-program"
	var what, advice string
	switch word {
	case "unfit":
		what, advice = fmt.Sprintf("%s on %s is not an nbdcpy with version %d of the far protocol", driver.Printable(c.Program), c.Host, wire.Version), "check --remote-program"
	case "unstored":
		what, advice = fmt.Sprintf("cannot store nbdcpy in %s on %s", folder, c.Host), "make room there, "+otherwise
	case "foreign":
		what, advice = fmt.Sprintf("%s on %s is not this user's own, or others may write to it, so nbdcpy is not kept in it", folder, c.Host), "mend that, "+otherwise
	case "damaged":
		what, advice = fmt.Sprintf("the nbdcpy that was sent to %s does not pass sha256sum there", c.Host), otherwise
	case "barred":
		what, advice = fmt.Sprintf("nbdcpy cannot run from %s on %s, which may be mounted noexec", folder, c.Host), otherwise
		if needsLibC() {
			what, advice = what+" or lack the C library that this build needs", "build ours with CGO_ENABLED=0, "+otherwise
		}
	default:
		return wire.Violation("the login at %s has answered %q", c.Host, word)
	}
	if said != "" {
		what += " (" + said + ")"
	}
	return driver.Markf(driver.ErrRejected, "%s: %s", what, advice)
}
