package nbd

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

var (
	schemePattern = regexp.MustCompile(`(?i)^(nbds?(\+[a-z0-9]*)*:|(nbd|ndb)[a-z0-9+_.-]*://)`)
	hostPattern   = regexp.MustCompile(`^[\pL\pN_.-]+$`)

	errNoPSK = errors.New("Go's TLS has no pre-shared keys and no anonymous mode; use X.509 certificates with tls-certificates=DIR") //nolint:staticcheck // starts with a name
)

// IsURI reports whether s is meant as an NBD URI, even a malformed one.
func IsURI(s string) bool { return schemePattern.MatchString(strings.TrimSpace(s)) }

// ParseURI parses the NBD project's URIs and QEMU's older nbd: forms. Its errors
// never repeat a password, so do not add s to them.
func ParseURI(s string) (URI, error) {
	p := uriParser{secretive: strings.Contains(s, "@")}
	if err := p.parse(strings.TrimSpace(s)); err != nil {
		return URI{}, fmt.Errorf("bad NBD URI: %w", err)
	}
	return p.URI, nil
}

type uriParser struct {
	URI
	// A password with an unescaped delimiter in it can end up in any component.
	secretive bool
}

func (p *uriParser) show(part string) string {
	if p.secretive {
		return "(not shown)"
	}
	return quote(part)
}

func (p *uriParser) parse(s string) error {
	if !IsURI(s) {
		return errors.New("it must start with nbd://, nbds://, nbd+unix:// or nbds+unix://")
	}
	scheme, rest, _ := strings.Cut(s, ":")
	scheme = strings.ToLower(scheme)
	var err error
	switch scheme {
	case "nbd", "nbds", "nbd+unix", "nbds+unix":
	case "nbd+vsock", "nbds+vsock", "nbd+ssh", "nbds+ssh":
		return fmt.Errorf("%s is not supported; use TCP (nbd://) or a Unix socket (nbd+unix://)", scheme)
	default:
		return fmt.Errorf("unknown scheme %s; use nbd, nbds, nbd+unix or nbds+unix", quote(scheme))
	}
	switch {
	case strings.HasPrefix(rest, "//"):
		err = p.standard(scheme, rest[2:])
	case scheme == "nbd" && !strings.HasPrefix(rest, "/"):
		err = p.qemu(rest)
	default:
		err = fmt.Errorf("two slashes must follow the scheme, as in %s://", scheme)
	}
	switch {
	case err != nil:
		return err
	case len(p.Export) > maxString:
		return fmt.Errorf("the export name is longer than %d bytes", maxString)
	case strings.Contains(p.Export+p.Certificates+p.tlsHostname+strings.TrimPrefix(p.Socket, "\x00"), "\x00"):
		return errors.New("a NUL byte may only start an abstract socket's name")
	}
	return nil
}

func (p *uriParser) qemu(s string) error {
	s, p.Export, _ = strings.Cut(s, ":exportname=")
	if path, ok := strings.CutPrefix(s, "unix:"); ok {
		if p.Socket = path; path == "" {
			return errors.New("the socket's path is missing from nbd:unix:PATH")
		}
		return nil
	}
	if !strings.Contains(s[strings.LastIndex(s, "]")+1:], ":") || strings.HasSuffix(s, ":") {
		return errors.New("write nbd://HOST[:PORT][/EXPORT], nbd:HOST:PORT or nbd:unix:PATH")
	}
	return p.hostPort(s)
}

func (p *uriParser) standard(scheme, s string) error {
	if strings.Contains(s, "#") {
		return errors.New("it cannot have a fragment; write # as %23")
	}
	p.TLS = strings.HasPrefix(scheme, "nbds")
	s, query, _ := strings.Cut(s, "?")
	authority, path, _ := strings.Cut(s, "/")
	authority = authority[strings.LastIndex(authority, "@")+1:]
	var err error
	if p.Export, err = unescape(path); err != nil {
		return err
	}
	if err := p.query(query); err != nil {
		return err
	}
	switch unix := strings.HasSuffix(scheme, "+unix"); {
	case unix && p.Socket == "":
		return fmt.Errorf("the socket's path goes in a parameter, as in %s:///EXPORT?socket=PATH", scheme)
	case unix && authority != "" && !strings.EqualFold(authority, "localhost"):
		return fmt.Errorf("a Unix socket has no host; three slashes come before the export, as in %s:///EXPORT?socket=PATH", scheme)
	case unix:
		return nil
	case p.Socket != "":
		return fmt.Errorf("socket= needs the scheme %s+unix", scheme)
	}
	return p.hostPort(authority)
}

func (p *uriParser) hostPort(s string) error {
	host, port, _ := strings.Cut(s, ":")
	if inner, ok := strings.CutPrefix(s, "["); ok {
		literal, rest, closed := strings.Cut(inner, "]")
		// A zone's % should be written %25, but seldom is.
		if address, zone, ok := strings.Cut(literal, "%25"); ok {
			zone, err := unescape(zone)
			if err != nil {
				return err
			}
			literal = address + "%" + zone
		}
		addr, err := netip.ParseAddr(literal)
		port, ok = strings.CutPrefix(rest, ":")
		if err != nil || !addr.Is6() || !closed || !ok && rest != "" || addr.Zone() != "" && !hostPattern.MatchString(addr.Zone()) {
			return fmt.Errorf("%s is not an IPv6 address in brackets", p.show(s))
		}
		p.Host = addr.String()
	} else {
		name, err := unescape(host)
		switch {
		case err != nil:
			return err
		case strings.Contains(port, ":"):
			return errors.New("too many colons; an IPv6 address goes in brackets, as in nbd://[::1]:10809")
		case name != "" && !hostPattern.MatchString(name):
			return fmt.Errorf("%s is not a host name", p.show(name))
		}
		p.Host = cmp.Or(strings.ToLower(name), "localhost")
	}
	p.Port = defaultPort
	if port != "" {
		n, err := strconv.ParseUint(port, 10, 16)
		if err != nil || n == 0 {
			return fmt.Errorf("the port %s is not a number from 1 to 65535", p.show(port))
		}
		p.Port = int(n)
	}
	return nil
}

func (p *uriParser) query(s string) error {
	seen := map[string]bool{}
	for pair := range strings.SplitSeq(s, "&") {
		key, value, _ := strings.Cut(pair, "=")
		key, err := unescape(key)
		if err != nil {
			return err
		}
		if pair == "" || strings.HasPrefix(key, "x-") {
			continue
		}
		if value, err = unescape(value); err != nil {
			return err
		}
		if err := p.parameter(key, value); err != nil {
			return err
		}
		switch {
		case seen[key]:
			return fmt.Errorf("%s= is given twice", key)
		case value == "":
			return fmt.Errorf("%s= has no value", key)
		case strings.HasPrefix(key, "tls-") && !p.TLS:
			return fmt.Errorf("%s= needs the scheme nbds or nbds+unix; this connection would not be encrypted", key)
		}
		seen[key] = true
	}
	return nil
}

func (p *uriParser) parameter(key, value string) error {
	switch key {
	case "socket":
		p.Socket = value
	case "tls-certificates":
		p.Certificates = value
	case "tls-hostname":
		p.tlsHostname = value
	case "tls-verify-peer":
		switch strings.ToLower(value) {
		case "1", "true", "yes", "on":
		case "0", "false", "no", "off":
			p.SkipVerify = true
		default:
			return errors.New("tls-verify-peer must be 0 or 1")
		}
	case "tls-type":
		if value == "psk" || value == "anon" {
			return errNoPSK
		}
		if value != "x509" {
			return errors.New("tls-type must be x509")
		}
	case "tls-psk-file":
		return errNoPSK
	default:
		return fmt.Errorf("unknown parameter %s; known are socket, tls-certificates, tls-hostname, tls-verify-peer and tls-type", p.show(key))
	}
	return nil
}

func unescape(s string) (string, error) {
	s, err := url.PathUnescape(s)
	if err != nil {
		return "", errors.New("two hexadecimal digits must follow %; write % itself as %25")
	}
	return s, nil
}
