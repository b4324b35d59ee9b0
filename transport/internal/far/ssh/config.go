package ssh

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"nbdcpy/transport/internal/driver"
)

// configuration is what ssh has settled on for one host, by the names that ssh -G prints.
type configuration map[string]string

// prepare goes before each login.
func (c *Client) prepare(ctx context.Context) (call, error) {
	m, err := c.next()
	if err != nil {
		return call{}, err
	}
	config, err := c.configuration(ctx)
	next := call{manner: m, config: config, firm: config.corrections()}
	if err == nil && config.isMute() {
		// Only -v undoes a -q that a script has added.
		if config, err = c.configuration(ctx, next.firm...); config.isMute() {
			next.options = []string{"-v"}
		}
	}
	return next, cmp.Or(err, c.checkHost(config))
}

// checkHost refuses a command that would log in elsewhere than the endpoint says, as a script with a -p of its own does.
func (c *Client) checkHost(config configuration) error {
	for _, part := range [][2]string{{"user", c.Host.User}, {"port", strconv.Itoa(c.Host.Port)}} {
		name, wanted := part[0], part[1]
		if is, known := config[name]; known && wanted != "" && wanted != "0" && is != wanted {
			return driver.Mark(driver.Markf(driver.ErrUnusable, "the ssh command insists on %s %s, but the endpoint has %s: take one of them out (see --ssh)",
				name, driver.Printable(is), wanted), syscall.EKEYREJECTED)
		}
	}
	return nil
}

// configuration asks ssh, which does not connect for that. If it cannot tell, the
// answer is empty, and the login that follows shows why.
func (c *Client) configuration(ctx context.Context, firm ...string) (configuration, error) {
	p, err := c.start(ctx, call{manner: quiet, firm: firm, options: []string{"-G"}}, "true") // ForkAfterAuthentication insists on a command
	if err != nil {
		return nil, err
	}
	defer p.stop()
	defer context.AfterFunc(ctx, p.stop)()
	_ = p.out.SetReadDeadline(time.Now().Add(p.patience)) // on a closed pipe, the read fails too
	config := configuration{}
	for lines := bufio.NewScanner(io.LimitReader(p.out, maxNoiseBytes)); lines.Scan(); {
		name, value, _ := strings.Cut(lines.Text(), " ")
		config[name] = value
	}
	return config, ctx.Err()
}

// bearable lists the values that a login can work with, the usual one first. They
// cannot simply be given each time, since ssh before 8.7 refuses most of these names.
var bearable = []struct {
	name   string
	values []string
}{
	{"forkafterauthentication", []string{"no"}},
	{"stdinnull", []string{"no"}},
	{"sessiontype", []string{"default"}},
	// With less, a denial passes for a broken link and is tried again. With more, its reason drowns.
	{"loglevel", []string{"INFO", "ERROR"}},
}

// corrections returns the options that undo what would keep a login from working.
func (config configuration) corrections() (options []string) {
	for _, b := range bearable {
		if value, known := config[b.name]; known && !slices.Contains(b.values, value) {
			options = append(options, "-o", b.name+"="+b.values[0])
		}
	}
	return options
}

func (config configuration) isMute() bool {
	return config["loglevel"] == "QUIET" || config["loglevel"] == "SILENT"
}

// hasProxy reports whether ssh reaches the host through a command or a jump host.
func (config configuration) hasProxy() bool {
	return config["proxycommand"] != "" || config["proxyjump"] != ""
}

// untouchedKeyTypes returns the types of keys that are allowed, but for those in
// hardware. ssh's own way to take some out would start from its defaults, and so
// allow what the user has forbidden.
func (config configuration) untouchedKeyTypes() string {
	// OpenSSH 8.5 renamed it, and still takes the old name.
	types := strings.Split(config["pubkeyacceptedalgorithms"]+config["pubkeyacceptedkeytypes"], ",")
	return strings.Join(slices.DeleteFunc(types, func(t string) bool { return strings.Contains(t, "sk-") }), ",")
}
