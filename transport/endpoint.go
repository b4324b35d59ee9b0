package transport

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/image"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/subprocess"
	"nbdcpy/transport/internal/tunnel"
	"nbdcpy/transport/internal/vm"
)

// Endpoint is the address of a disk: an NBD URI, a path, a URL, "-", "null:", a
// command in brackets, a VM, or one of these on another host. The zero value is no endpoint, and cannot connect.
type Endpoint struct {
	form   form
	words  []string
	uri    nbd.URI
	format image.Format

	host   ssh.Host
	inner  []string // the words for a far end
	tunnel tunnel.Address
}

type form uint8

const (
	formNone form = iota
	formURI
	formPath
	formStandard
	formNull
	formCommand
	formFar
	formTunnel
	formWeb
	formVM
)

const byteOrderMark = "\ufeff"

var (
	schemePattern = regexp.MustCompile(`^\s*([A-Za-z][A-Za-z0-9+._-]*):/`)
	// slipPattern matches the slips of the finger that would name a new file.
	slipPattern = regexp.MustCompile(`(?i)^\s*((null?|unix|tcp|json|[nbd]{3}s?(\+\w*)?):|[nbd]{3}s?(\+\w*)?;?//|nbds?\+unix|[a-z]+:$|://)`)
)

// ParseEndpoint parses one word, or "[", a command with its arguments, and "]".
// It makes relative paths absolute, except those within a command.
func ParseEndpoint(words []string) (Endpoint, error) {
	if e, is, err := parseImage(words); is {
		return e, err
	}
	switch {
	case len(words) == 0 || words[0] == "":
		return Endpoint{}, errors.New("the endpoint is empty: give an NBD URI or a path")
	case slices.ContainsFunc(words, func(w string) bool { return strings.ContainsRune(w, 0) }):
		return Endpoint{}, errors.New("an endpoint cannot contain a NUL byte")
	case words[0] == "[":
		return parseCommand(words)
	case len(words) > 1, words[0] == "]", strings.HasPrefix(words[0], "[ "):
		return Endpoint{}, errors.New("an endpoint is one word, or a command between brackets that are words of their own: [ CMD ARGS ]")
	}
	word := words[0]
	if vm.IsAddress(word) {
		return parseVM(word)
	}
	if e, remote, err := parseRemote(word); remote {
		return e, err
	}
	switch {
	case strings.HasPrefix(word, byteOrderMark), strings.HasPrefix(word, "\xff\xfe"):
		return Endpoint{}, errors.New("the endpoint starts with a byte-order mark: save the file that it came from as plain UTF-8")
	case word == "-":
		return Endpoint{form: formStandard, words: []string{word}}, nil
	case word == "null:":
		return Endpoint{form: formNull, words: []string{word}}, nil
	case webPattern.MatchString(word):
		return parseWeb(word)
	case nbd.IsURI(word):
		uri, err := nbd.ParseURI(word)
		if err == nil {
			uri, err = uri.Absolute()
		}
		if err != nil {
			return Endpoint{}, err
		}
		return Endpoint{form: formURI, words: []string{uri.String()}, uri: uri}, nil
	}
	if err := refuseScheme(word); err != nil && !isLocalFile(word) {
		return Endpoint{}, err
	}
	// A line end that a script left on a name would otherwise name a new file.
	if _, err := os.Lstat(word); err != nil && strings.TrimSpace(word) != word {
		return Endpoint{}, fmt.Errorf("there is no %q: the name starts or ends with white space", word)
	}
	path, err := osfile.Absolute(word)
	if err != nil {
		return Endpoint{}, fmt.Errorf("cannot resolve %s: %w", driver.Printable(word), err)
	}
	return Endpoint{form: formPath, words: []string{path}}, nil
}

func parseCommand(words []string) (Endpoint, error) {
	switch {
	case words[len(words)-1] != "]":
		return Endpoint{}, errors.New("the command has no closing ], which must be a word of its own: [ CMD ARGS ]")
	case len(words) == 2 || words[1] == "":
		return Endpoint{}, errors.New("there is no command between the brackets: write, for example, [ qemu-nbd -f qcow2 disk.qcow2 ]")
	}
	return Endpoint{form: formCommand, words: slices.Clone(words)}, nil
}

// refuseScheme keeps what was meant as an address from being taken for a file.
// It repeats only the scheme, because the rest may hold a password.
func refuseScheme(word string) error {
	const forms = "write nbd://HOST[:PORT]/EXPORT, nbd+unix:///EXPORT?socket=PATH or null:, or put ./ before a file's name"
	match := schemePattern.FindStringSubmatch(word)
	if match == nil {
		if slip := slipPattern.FindString(word); slip != "" {
			return fmt.Errorf("an endpoint cannot start with %q: %s", slip, forms)
		}
		return nil
	}
	switch scheme := strings.ToLower(match[1]); scheme {
	case "http", "https":
		return fmt.Errorf("a URL starts with %s://", scheme)
	case "ftp", "ftps":
		return fmt.Errorf("%s:// is reached through a server: write [ nbdkit -r curl URL ]", scheme)
	case "ssh", "sftp", "scp":
		return errors.New("for a disk behind ssh, write [USER@]HOST:/PATH or ssh://[USER@]HOST[:PORT]/PATH")
	case "iscsi", "rbd", "nfs", "gluster":
		return fmt.Errorf("%s:// is reached through a server: write [ qemu-nbd -f raw URL ]", scheme)
	case "qmp", "libvirt":
		return errors.New("write qmp://SOCKET or libvirt://DOMAIN for a VM")
	case "file":
		return errors.New("file:// is not needed: give the path alone")
	default:
		return fmt.Errorf("there is no scheme %q: %s", scheme, forms)
	}
}

// Words returns the canonical form, which ParseEndpoint takes back. A URI has
// lost its password, but a command's arguments are whole: see HasSecret.
func (e Endpoint) Words() []string { return e.withFormat(e.words) }

// String returns the endpoint for display, escaped and with secrets masked.
func (e Endpoint) String() string {
	if format := e.format; format != image.Raw {
		e.format = image.Raw
		return e.String() + " (" + string(format) + ")"
	}
	if e.form == formFar {
		return e.farDisplay()
	}
	if e.form != formCommand && e.form != formWeb {
		return driver.Printable(strings.Join(e.words, ""))
	}
	return subprocess.Display(e.words)
}

// HasSecret reports whether Words holds what looks like a password or a key.
func (e Endpoint) HasSecret() bool {
	if e.form == formFar {
		return (len(e.inner) > 1 || webPattern.MatchString(e.inner[0])) && subprocess.HasSecret(e.inner)
	}
	return (e.form == formCommand || e.form == formWeb) && subprocess.HasSecret(e.words)
}

// IsCommand reports whether the endpoint is a server to be started.
func (e Endpoint) IsCommand() bool { return e.form == formCommand }

// Path returns the path of an endpoint that is one, and otherwise "".
func (e Endpoint) Path() string {
	if e.form != formPath {
		return ""
	}
	path, _ := e.member()
	return path
}

// IsStream reports whether the endpoint is "-", or a path that is now a pipe or
// a character device other than /dev/null.
func (e Endpoint) IsStream() bool {
	if e.form == formStandard {
		return true
	}
	info, err := os.Stat(e.Path())
	if err == nil && info.Mode()&fs.ModeSocket != 0 {
		return osfile.IsInherited(e.Path(), unix.Stdin) || osfile.IsInherited(e.Path(), unix.Stdout)
	}
	return err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeCharDevice) != 0 && !e.IsNull()
}

// IsNull reports whether the endpoint is "null:" or /dev/null.
func (e Endpoint) IsNull() bool {
	var st unix.Stat_t
	return e.form == formNull ||
		unix.Stat(e.Path(), &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFCHR && st.Rdev == unix.Mkdev(1, 3)
}
