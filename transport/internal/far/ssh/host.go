// Package ssh reaches another host through the user's own OpenSSH client. It starts
// a far end there, or forwards a socket. It never touches ssh's checks of a host,
// and nothing that a user or a peer has said becomes part of a remote command.
package ssh

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// Host is where to log in. What is left out, ssh's own configuration decides.
type Host struct {
	User, Name string
	Port       int
}

// ssh may put both into a ProxyCommand, which it gives to a shell.
var (
	userPattern = regexp.MustCompile(`^[\pL\pN_][\pL\pN_.@+-]*$`)
	namePattern = regexp.MustCompile(`^[\pL\pN_][\pL\pN_.+-]*$`)
)

// ParseHost parses [USER@]HOST[:PORT], with an IPv6 address in brackets. Its
// errors never repeat the user, who may come with a password.
func ParseHost(s string) (h Host, err error) {
	if at := strings.LastIndex(s, "@"); at >= 0 {
		if h.User, err = url.PathUnescape(s[:at]); err != nil || !userPattern.MatchString(h.User) {
			return Host{}, errors.New("what stands before @ is not a user's name; a password cannot be given there")
		}
		s = s[at+1:]
	}
	if colon := strings.LastIndex(s, ":"); colon > strings.LastIndex(s, "]") {
		port, err := strconv.ParseUint(s[colon+1:], 10, 16)
		if err != nil || port == 0 {
			return Host{}, errors.New("the port is not a number from 1 to 65535; an IPv6 address goes in brackets")
		}
		s, h.Port = s[:colon], int(port)
	}
	if strings.HasPrefix(s, "[") && strings.HasSuffix(s, "]") {
		address, err := netip.ParseAddr(strings.Replace(s[1:len(s)-1], "%25", "%", 1))
		if err == nil && address.Is6() && (address.Zone() == "" || namePattern.MatchString(address.Zone())) {
			h.Name = address.String()
			return h, nil
		}
	}
	switch {
	case strings.HasPrefix(s, "-"):
		return Host{}, errors.New("a host's name cannot start with -")
	case !namePattern.MatchString(s):
		return Host{}, fmt.Errorf("%q is not a host's name", s)
	}
	h.Name = s
	return h, nil
}

// String returns what ParseHost takes back.
func (h Host) String() string {
	s := h.Name
	if strings.Contains(s, ":") {
		s = "[" + strings.Replace(s, "%", "%25", 1) + "]"
	}
	if h.User != "" {
		s = h.User + "@" + s
	}
	if h.Port != 0 {
		s += ":" + strconv.Itoa(h.Port)
	}
	return s
}

func (h Host) options() (args []string) {
	if h.User != "" {
		args = append(args, "-l", h.User)
	}
	if h.Port != 0 {
		args = append(args, "-p", strconv.Itoa(h.Port))
	}
	return args
}
