package tunnel

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/far/ssh"
)

var uriPattern = regexp.MustCompile(`(?is)^\s*(nbds?)\+ssh://([^/?#]*)([^?]*)\??(.*?)\s*$`)

// Address is an nbd+ssh:// or nbds+ssh:// URI, in libnbd's form.
type Address struct {
	Host ssh.Host
	// Server is a socket or a port of localhost there. Its certificates are here.
	Server   nbd.URI
	Compress bool
}

// IsURI reports whether s has one of the two schemes.
func IsURI(s string) bool { return uriPattern.MatchString(s) }

// Parse takes what IsURI has accepted. Its errors never repeat a password.
func Parse(s string) (a Address, err error) {
	match := uriPattern.FindStringSubmatch(s)
	scheme, authority, path := strings.ToLower(match[1]), match[2], match[3]
	if !strings.Contains(authority, "@") && strings.Contains(authority, ":") && strings.Contains(s, "@") {
		return a, errors.New("bad NBD URI: write @ as %40 anywhere but after the user's name")
	}
	if a.Host, err = ssh.ParseHost(authority); err != nil {
		return a, fmt.Errorf("bad NBD URI: %w", err)
	}
	var rest []string
	port, socket := "", false
	for pair := range strings.SplitSeq(match[4], "&") {
		switch key, value, _ := strings.Cut(pair, "="); key {
		case "nbd-port":
			if _, err := strconv.ParseUint(value, 10, 16); err != nil || port != "" {
				return a, errors.New("bad NBD URI: nbd-port= takes one number from 1 to 65535")
			}
			port = ":" + value
		case "compress":
			if a.Compress, err = strconv.ParseBool(value); err != nil {
				return a, errors.New("bad NBD URI: compress= must be true or false")
			}
		default:
			rest, socket = append(rest, pair), socket || key == "socket"
		}
	}
	inner := scheme + "://localhost" + port
	if socket {
		inner = scheme + "+unix://"
	}
	switch a.Server, err = nbd.ParseURI(inner + path + "?" + strings.Join(rest, "&")); {
	case err != nil:
		return a, err
	case socket && port != "":
		return a, errors.New("bad NBD URI: give socket= or nbd-port=, and not both")
	case socket && (!strings.HasPrefix(a.Server.Socket, "/") || !ssh.IsPlainPath(a.Server.Socket)):
		return a, errors.New(`bad NBD URI: ssh forwards only to a socket whose path is absolute, and has none of : $ % \ [`)
	}
	a.Server, err = a.Server.Absolute()
	return a, err
}

func (a Address) target() string {
	_, address := a.Server.Address()
	return address
}

// String returns the canonical spelling, which Parse takes back.
func (a Address) String() string {
	scheme, rest, _ := strings.Cut(a.Server.String(), "://")
	rest, query, _ := strings.Cut(rest, "?")
	_, export, _ := strings.Cut(rest, "/")
	parameters := strings.FieldsFunc(query, func(r rune) bool { return r == '&' })
	if a.Server.Socket == "" {
		parameters = append(parameters, "nbd-port="+strconv.Itoa(a.Server.Port))
	}
	if a.Compress {
		parameters = append(parameters, "compress=true")
	}
	return strings.TrimSuffix(scheme, "+unix") + "+ssh://" + a.Host.String() + "/" + export + "?" + strings.Join(parameters, "&")
}
