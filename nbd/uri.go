package nbd

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

const defaultPort = 10809

// URI is the address of an export. It holds no user name and no password.
type URI struct {
	Host   string // without brackets; empty if there is a Socket
	Port   int
	Socket string // a Unix socket's path; an abstract name starts with NUL
	Export string

	TLS          bool
	Certificates string // folder; empty for the system's roots
	tlsHostname  string // the name to expect in the server's certificate
	SkipVerify   bool   // tls-verify-peer=0
}

// Address returns the arguments for net.Dial or net.Listen.
func (u URI) Address() (network, address string) {
	switch {
	case u.Socket == "":
		return "tcp", net.JoinHostPort(u.Host, strconv.Itoa(u.Port))
	case u.Socket[0] == 0:
		return "unix", "@" + u.Socket[1:]
	case u.Socket[0] == '@': // package net would take it for an abstract name
		return "unix", "./" + u.Socket
	}
	return "unix", u.Socket
}

// Absolute returns u with its relative paths joined to the working directory.
func (u URI) Absolute() (URI, error) {
	for _, path := range []*string{&u.Socket, &u.Certificates} {
		if *path == "" || (*path)[0] == 0 || filepath.IsAbs(*path) {
			continue
		}
		dir, err := os.Getwd()
		if err != nil {
			return URI{}, fmt.Errorf("resolve %q: %w", *path, err)
		}
		if strings.Contains(*path, "..") {
			// Cleaning would change the meaning of ".." behind a symbolic link.
			*path = dir + "/" + *path
		} else {
			*path = filepath.Join(dir, *path)
		}
	}
	return u, nil
}

// String returns the canonical spelling, which ParseURI turns back into u.
func (u URI) String() string {
	s := "nbd"
	if u.TLS {
		s += "s"
	}
	var query []string
	if u.Socket != "" {
		s += "+unix:///"
		query = append(query, "socket="+escape(u.Socket))
	} else {
		s += "://" + net.JoinHostPort(escape(u.Host), strconv.Itoa(u.Port))
		if u.Export != "" {
			s += "/"
		}
	}
	s += escape(u.Export)
	if u.Certificates != "" {
		query = append(query, "tls-certificates="+escape(u.Certificates))
	}
	if u.tlsHostname != "" {
		query = append(query, "tls-hostname="+escape(u.tlsHostname))
	}
	if u.SkipVerify {
		query = append(query, "tls-verify-peer=0")
	}
	if len(query) > 0 {
		s += "?" + strings.Join(query, "&")
	}
	return s
}

// escape differs from net/url's in leaving paths and IPv6 addresses readable.
func escape(s string) string {
	var b strings.Builder
	for _, c := range []byte(s) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~/:", c) >= 0 {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	return b.String()
}
