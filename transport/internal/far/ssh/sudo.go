package ssh

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"nbdcpy/transport/internal/driver"
)

// The words with which an nbdcpy that runs sudo answers, beside "ready".
const (
	// SudoAsks comes with the user whose password is wanted. The answer is one line.
	SudoAsks = "password"
	// SudoAsksAgain and SudoFails come with sudo's own words.
	SudoAsksAgain = "mistaken"
	SudoFails     = "unraised"
	SudoIsAbsent  = "sudoless"
)

// Say writes a line for the near end, as the script does.
func Say(w io.Writer, word, detail string) error {
	_, err := fmt.Fprintf(w, "\n%s%s %s\n", marker, word, detail)
	return err
}

// keeper has what this process knows of sudo's password at one login. It is
// locked from the question to sudo's verdict, so that a wrong one is tried once.
type keeper struct {
	sync.Mutex
	password string // one that sudo has accepted
	refusal  error
}

// keepers are by login, so that two disks on one host need one question.
var keepers sync.Map

func (c *Client) keeper() *keeper {
	k, _ := keepers.LoadOrStore(fmt.Sprintf("%q", append([]string{c.Host.String()}, c.Command...)), new(keeper))
	return k.(*keeper)
}

// answerSudo follows SudoAsks, and returns the next word.
func (c *Client) answerSudo(ctx context.Context, s *Session, m manner, whose string) (word, detail string, err error) {
	k, p := c.keeper(), s.process
	k.Lock()
	defer k.Unlock()
	password := k.password
	switch {
	case k.refusal != nil:
		return "", "", k.refusal
	case password == "" && m != asking:
		return "", "", driver.Markf(ErrDenied, "sudo on %s now wants a password", c.Host)
	case password == "":
		if password, err = c.askSecret(ctx, fmt.Sprintf("[sudo on %s] password for %s: ", c.Host, whose)); err == nil && password == "" {
			return "", "", driver.Markf(ErrDenied, "sudo on %s wants a password, and the answer was empty", c.Host)
		} else if err != nil {
			return "", "", driver.Markf(ErrDenied, "sudo on %s wants a password: %w", c.Host, err)
		}
	}
	deadline := time.Now().Add(2 * c.timeout())
	_, _ = p.in.SetWriteDeadline(deadline), p.out.SetReadDeadline(deadline) // on a closed pipe, the I/O fails too
	_, _ = io.WriteString(p.in, password+"\n")                              // the read has the better reason
	switch word, detail, err = nextMarker(s.out, p.said); {
	case err != nil:
		return "", "", c.failure(p, err)
	case word == "ready":
		k.password = password
	default:
		k.password, k.refusal = "", c.sudoRefusal(word, detail)
		return "", "", k.refusal
	}
	return word, detail, nil
}

func (c *Client) sudoRefusal(word, said string) error {
	if said != "" {
		said = " (" + said + ")"
	}
	switch word {
	case SudoIsAbsent:
		return driver.Markf(ErrDenied, "%s has no sudo: install it there, or leave out --remote-sudo and log in as root", c.Host)
	case SudoAsksAgain:
		return driver.Markf(ErrDenied, "sudo on %s has not accepted the password%s", c.Host, said)
	}
	return driver.Markf(ErrDenied, "sudo on %s does not run nbdcpy%s; if its rule is for one program, name that with --remote-program", c.Host, said)
}
