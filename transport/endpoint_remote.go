package transport

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strings"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/tunnel"
	"nbdcpy/transport/internal/vm"
)

var (
	sshPattern = regexp.MustCompile(`(?is)^ssh://([^/?]*)([^?]*)(\?.*)?$`)
	// colonPattern matches [USER@]HOST:PATH. Without a user, only some paths make it that.
	colonPattern = regexp.MustCompile(`(?s)^([^/:]+@)?(\[[^\]/]+\]|[^/:@\s\[]+):(.*)$`)
	// notHostPattern matches the schemes that people give with one slash.
	notHostPattern = regexp.MustCompile(`(?i)^(file|https?|ftps?|ssh|sftp|scp|iscsi|rbd|nfs|gluster):`)
)

// parseRemote reports false for a word that does not name another host.
func parseRemote(word string) (e Endpoint, remote bool, err error) {
	if tunnel.IsURI(word) {
		a, err := tunnel.Parse(word)
		if err != nil {
			return e, true, err
		}
		return Endpoint{form: formTunnel, words: []string{a.String()}, host: a.Host, tunnel: a}, true, nil
	}
	if match := sshPattern.FindStringSubmatch(word); match != nil {
		e, err = parseSSH(match[1], match[2], match[3])
		return e, true, err
	}
	match := colonPattern.FindStringSubmatch(word)
	if match == nil || nbd.IsURI(word) || slipPattern.MatchString(word) || notHostPattern.MatchString(word) {
		return e, false, nil
	}
	user, host, path := match[1], match[2], match[3]
	if user == "" && !strings.HasPrefix(path, "~/") && (!strings.HasPrefix(path, "/") || strings.HasPrefix(path, "//")) {
		return e, false, nil
	}
	if isLocalFile(word) {
		return e, false, nil
	}
	h, err := ssh.ParseHost(user + host)
	if err != nil {
		return e, true, fmt.Errorf("%w; put ./ before a local file's name", err)
	}
	e, err = farPath(h, path)
	return e, true, err
}

// parseSSH takes the parts of ssh://HOST/PATH, or of the form that Words gives to
// any other endpoint there: ssh://HOST/?endpoint=WORD&endpoint=WORD.
func parseSSH(authority, path, query string) (Endpoint, error) {
	host, err := ssh.ParseHost(authority)
	if err != nil {
		return Endpoint{}, err
	}
	if strings.HasPrefix(query, "?disk=") && path != "/" { // of an OVA
		path += query
	} else if query != "" {
		values, err := url.ParseQuery(query[1:])
		if err != nil || path != "/" || len(values) != 1 || values["endpoint"] == nil {
			return Endpoint{}, errors.New("ssh:// takes no parameters: write ? in a file's name as %3F")
		}
		return onHost(host, values["endpoint"])
	}
	if strings.HasPrefix(path, "/~/") {
		path = path[1:]
	}
	if path, err = url.PathUnescape(path); err != nil {
		return Endpoint{}, errors.New("two hexadecimal digits must follow % in ssh://; write % itself as %25")
	}
	return farPath(host, path)
}

// farPath returns a file or device on a host. A relative path starts at the home folder there.
func farPath(host ssh.Host, path string) (Endpoint, error) {
	switch {
	case path == "", path == "~", path == "~/", path == "./":
		return Endpoint{}, fmt.Errorf("name a file or device on %s, as in HOST:/PATH", host)
	case strings.ContainsRune(path, 0):
		return Endpoint{}, errors.New("an endpoint cannot contain a NUL byte")
	case strings.TrimSpace(path) != path:
		return Endpoint{}, fmt.Errorf("the name %q starts or ends with white space", path)
	case path[0] == '~' && path[1] != '/':
		return Endpoint{}, errors.New("only ~/ stands for a home folder on another host: give the whole path")
	case path[0] == '~':
		path = "." + path[1:]
	case path[0] != '/' && !strings.HasPrefix(path, "./"):
		path = "./" + path
	}
	escaped := (&url.URL{Path: path}).EscapedPath()
	if path[0] == '.' {
		escaped = "/~" + escaped[1:]
	} else if strings.HasPrefix(path, "/~") {
		escaped = "/%7E" + escaped[2:]
	}
	return Endpoint{form: formFar, words: []string{"ssh://" + host.String() + escaped}, host: host, inner: []string{path}}, nil
}

func isFarPath(inner []string) bool { return inner[0][0] == '/' || inner[0][0] == '.' }

// ParseEndpointOn parses an endpoint that is to be opened on a host, which is [USER@]HOST[:PORT].
func ParseEndpointOn(host string, words []string) (Endpoint, error) {
	h, err := ssh.ParseHost(host)
	if err != nil {
		return Endpoint{}, err
	}
	return onHost(h, words)
}

func onHost(host ssh.Host, words []string) (Endpoint, error) {
	e, err := ParseEndpoint(words)
	switch {
	case err != nil:
		return Endpoint{}, err
	case e.Host() != "":
		return Endpoint{}, errors.New("the endpoint names a host already")
	case e.form == formStandard:
		return Endpoint{}, errors.New("standard input and output cannot be on another host")
	case e.form == formPath:
		return farPath(host, words[0])
	case e.form == formURI:
		uri, _ := nbd.ParseURI(words[0]) // with its paths as they were given
		e.words = []string{uri.String()}
	case e.form == formVM:
		a, _ := vm.ParseAddress(words[0]) // likewise
		e.words = []string{a.String()}
	}
	word := "ssh://" + host.String() + "/?" + url.Values{"endpoint": e.words}.Encode()
	return Endpoint{form: formFar, words: []string{word}, host: host, inner: e.words}, nil
}

// isLocalFile reports whether a word that reads as HOST:/PATH names something here.
func isLocalFile(word string) bool {
	_, err := os.Lstat(word)
	return err == nil && !strings.Contains(word, "://")
}
