package options

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/transport"
)

// Remote says how disks on other hosts are reached.
type Remote struct {
	SSH           command    `remember:"" name:"ssh" placeholder:"CMD" env:"NBDCPY_SSH" help:"The ssh client and its arguments, split into words with no shell (default ssh)."`
	RemoteProgram remotePath `remember:"" placeholder:"PATH" help:"The nbdcpy to run on the other host (default: the one on its PATH, or else ours)."`
	RemoteInstall bool       `remember:"" default:"true" help:"Send our own program to a host that has no fitting nbdcpy. --remote-install=false forbids it."`
	RemoteSudo    bool       `remember:"" help:"Run the nbdcpy on the other host as root, through sudo. A password is asked for once, and never stored."`
	Direct        ports      `remember:"" placeholder:"PORTS" default:"auto" help:"The far PORT[-PORT] for direct TLS connections beside ssh: auto (default) is any, and never is none."`
	Compress      string     `remember:"" placeholder:"WHEN" enum:"auto,never" default:"auto" help:"Compress what goes to and from another host: auto (default) or never."`
}

// Settings translates the flags for the transport.
func (r *Remote) Settings() transport.Remote {
	return transport.Remote{
		SSH: r.SSH.words, Program: string(r.RemoteProgram), Install: r.RemoteInstall, Sudo: r.RemoteSudo,
		NoDirect: r.Direct.never, Ports: r.Direct.span, NoCompress: r.Compress == never,
	}
}

// HasSecret reports whether the flags hold a password.
func (r *Remote) HasSecret() bool { return r.SSH.String() == withheldCommand }

// NeedlessForHosts returns a warning for each flag of Remote that was typed, and
// can have no effect on these disks.
func (m Memory) NeedlessForHosts(disks ...transport.Endpoint) (warnings []string) {
	logsIn := slices.ContainsFunc(disks, func(e transport.Endpoint) bool { return e.Host() != "" })
	for _, flag := range []string{"ssh", "remote-program", "remote-install", "remote-sudo", "direct", "compress"} {
		switch {
		case !m.Typed(flag), slices.ContainsFunc(disks, transport.Endpoint.HasFarEnd):
		case !logsIn:
			warnings = append(warnings, "--"+flag+" has no effect: no disk is reached through ssh")
		case flag != "ssh":
			warnings = append(warnings, "--"+flag+" has no effect: nbd+ssh:// starts no nbdcpy on the other host")
		}
	}
	return warnings
}

const never = "never"

// Hosts name where the endpoints are opened.
type Hosts struct {
	SourceHost      string `group:"Other hosts" placeholder:"HOST" help:"Open the source, of any form, on [USER@]HOST[:PORT] through ssh."`
	DestinationHost string `group:"Other hosts" placeholder:"HOST" help:"Open the destination there."`
}

// Place moves the endpoints to their hosts.
func (h Hosts) Place(source, destination *Endpoint) (err error) {
	for i, e := range []*Endpoint{source, destination} {
		switch side, host := transport.Side(i), []string{h.SourceHost, h.DestinationHost}[i]; {
		case host == "":
		case !e.Given:
			return fmt.Errorf("--%s-host needs --%s as well", side, side)
		default:
			if e.Endpoint, err = transport.ParseEndpointOn(host, e.typed); err != nil {
				return fmt.Errorf("--%s-host: %w", side, err)
			}
		}
	}
	return nil
}

// command is a program and its arguments.
type command struct{ words []string }

// withheldCommand is what a job remembers of a command that has a password.
const withheldCommand = "(withheld)"

func (c *command) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, &c.words, func(line string) ([]string, error) {
		words, err := text.Split(line)
		switch {
		case line == withheldCommand:
			return nil, errors.New("a command with a password, which was not kept")
		case err == nil && (len(words) == 0 || words[0] == ""):
			return nil, errors.New("the command is empty")
		}
		return words, err
	})
}

func (c command) String() string {
	line := text.Join(c.words...)
	if e, _ := transport.ParseEndpoint(append(append([]string{"["}, c.words...), "]")); e.HasSecret() {
		return withheldCommand
	}
	return line
}

// remotePath travels as one line.
type remotePath string

func (p *remotePath) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*string)(p), func(path string) (string, error) {
		if path == "" || strings.TrimSpace(path) != path || strings.Contains(path, "\n") {
			return "", errors.New("the path is empty, has a line end, or starts or ends with white space")
		}
		if words := strings.Fields(path); slices.Contains(words, "sudo") || slices.Contains(raisers, filepath.Base(words[0])) {
			return "", errors.New("it takes one path, and no command: to run nbdcpy there as root, give --remote-sudo")
		}
		return path, nil
	})
}

// raisers are the programs that run another as root.
var raisers = []string{"sudo", "doas", "su", "pkexec", "run0"}

// ports is "auto", "never" or a range.
type ports struct {
	never bool
	span  [2]uint16
}

func (p *ports) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, p, func(value string) (ports, error) {
		if value == automatic || value == never {
			return ports{never: value == never}, nil
		}
		from, to, ranged := strings.Cut(value, "-")
		if !ranged {
			to = from
		}
		first, errFirst := strconv.ParseUint(from, 10, 16)
		last, errLast := strconv.ParseUint(to, 10, 16)
		if errFirst != nil || errLast != nil || first == 0 || last < first {
			return ports{}, fmt.Errorf("%q is not auto, never, a port or a range of ports such as 7000-7010", value)
		}
		return ports{span: [2]uint16{uint16(first), uint16(last)}}, nil
	})
}

func (p ports) String() string {
	switch {
	case p.never:
		return never
	case p.span[0] == 0:
		return automatic
	}
	return fmt.Sprintf("%d-%d", p.span[0], p.span[1])
}
