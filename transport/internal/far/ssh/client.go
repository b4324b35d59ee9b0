package ssh

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/pace"
)

const (
	// minTimeout is the least time that a login gets, whatever the job's timeout.
	minTimeout = 10 * time.Second
	// promptTimeout is the time for a login during which a person may be asked.
	promptTimeout = 10 * time.Minute
	// denialMemory is how long a refusal is repeated without asking the host, which may count them.
	denialMemory = time.Minute
)

// ErrDenied marks a login that will fail in the same way until a person acts.
var ErrDenied = errors.New("denied")

// Client logs in at one host. Only its first login may ask the user anything.
// Its methods may be called concurrently.
type Client struct {
	Host    Host
	Command []string // ssh and its arguments; empty for "ssh"
	Dir     string   // where that runs
	Timeout time.Duration
	// Program is the nbdcpy to run there. Without it one is looked for and, if
	// Install allows, ours is sent.
	Program string
	Install bool
	// Sudo has each new far end run as root.
	Sudo bool
	// Notice hears what the user should know while a login is under way.
	Notice func(string)
	Spawns *driver.SpawnCounter
	// Pacer holds the sending of the program to the limit.
	Pacer *pace.Pacer

	mu       sync.Mutex
	known    bool // a login has succeeded
	denial   error
	deniedAt time.Time
}

// manner is how far a login may go to get in.
type manner uint8

const (
	asking manner = iota // with prompts
	quiet                // without
	// spare is for a login that the job can do without. It has a TCP connection of
	// its own, and leaves hardware keys alone, since they ask without a terminal.
	spare
)

// next returns the manner of the next login that is needed, or the refusal that still stands.
func (c *Client) next() (manner, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.denial != nil && time.Since(c.deniedAt) < denialMemory:
		return quiet, c.denial
	case c.known || c.denial != nil:
		return quiet, nil
	}
	return asking, nil
}

// settle notes how a login has ended, and marks a denial for the scheduler: it
// ends a job that had got in before, which would otherwise try for ever.
func (c *Client) settle(m manner, err error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err == nil:
		c.known, c.denial = true, nil
	case m == spare || !errors.Is(err, ErrDenied):
	case c.known:
		err = driver.Markf(driver.ErrUnusable, "%w; a job that is running does not ask for a password or key again", err)
		err = driver.Mark(err, syscall.EKEYREJECTED)
		c.denial, c.deniedAt = err, time.Now()
	default:
		err = driver.Mark(err, driver.ErrRejected)
		c.denial, c.deniedAt = err, time.Now()
	}
	return err
}

func (c *Client) timeout() time.Duration { return max(c.Timeout, minTimeout) }

// call is one run of ssh.
type call struct {
	manner manner
	config configuration
	// The firm options prevail over those of the user's command, and the others yield to them.
	firm, options []string
}

// noMaster lets ssh use a master that is there. As a new one, it would outlive the job or take others'
// sessions with it. With ControlPersist it would also throw away what its proxy says.
var noMaster = []string{"-o", "ControlMaster=no", "-o", "ControlPersist=no"}

// noPrompts returns the options that keep ssh from asking, unless it may.
func (m manner) noPrompts() []string {
	if m == asking {
		return nil
	}
	return []string{"-o", "BatchMode=yes"}
}

func (c *Client) arguments(call call, remote ...string) []string {
	command := c.Command
	if len(command) == 0 {
		command = []string{"ssh"}
	}
	// As with scp, what is configured for a person's sessions stays out. A LocalCommand would share our pipes.
	usual := []string{"-T", "-x", "-o", "RemoteCommand=none", "-o", "PermitLocalCommand=no", "-o", "ForwardAgent=no",
		"-o", "ConnectTimeout=" + strconv.Itoa(int(c.timeout().Seconds()))}
	// The user and the port stand at both ends, because up to 7.6 ssh takes the last -l and -p.
	firm := slices.Concat(c.Host.options(), noMaster, call.firm)
	if isSSH(command[0]) {
		firm = append(firm, call.manner.noPrompts()...)
	} else { // a program around ssh, such as sshpass, may have the answer, and says so with BatchMode=no
		usual = append(usual, call.manner.noPrompts()...)
	}
	return slices.Concat(overrule(command, firm), usual, call.options, c.Host.options(), []string{"--", c.Host.Name}, remote)
}

func (c *Client) notice(format string, args ...any) {
	if c.Notice != nil {
		c.Notice(fmt.Sprintf(format, args...))
	}
}

// failure explains a login that has ended early, with ssh's own words.
func (c *Client) failure(p *process, cause error) error {
	said, status := p.lastWords()
	if errors.Is(cause, os.ErrDeadlineExceeded) {
		cause = errors.New("it has stopped answering")
	}
	switch {
	case status == sshFailed && deniedPattern.MatchString(said), strings.Contains(said, unasked):
		return driver.Markf(ErrDenied, "cannot log in at %s: %s", c.Host, said)
	case restartPattern.MatchString(said):
		return fmt.Errorf("%s takes no logins just now: %s", c.Host, said)
	case status == sshFailed:
		return fmt.Errorf("cannot reach %s: %s", c.Host, cmp.Or(said, "ssh has failed without a word"))
	case status >= 0:
		return driver.Markf(ErrDenied, "the login at %s ended with status %d before nbdcpy had started there: %s", c.Host, status, cmp.Or(said, "it said nothing"))
	case said != "":
		return fmt.Errorf("the login at %s: %w; it said: %s", c.Host, cause, said)
	}
	return fmt.Errorf("the login at %s: %w", c.Host, cause)
}
