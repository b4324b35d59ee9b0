package vm

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// Scheme is the way in which a VM is reached.
type Scheme string

// The schemes.
const (
	QMP     Scheme = "qmp"
	Libvirt Scheme = "libvirt"
)

// Address names a VM, and perhaps some of its disks.
type Address struct {
	Scheme Scheme
	// Place is the path of a monitor's socket, or the name of a domain.
	Place string
	// Disks are sorted, and empty for all.
	Disks []string
}

var (
	addressPattern = regexp.MustCompile(`(?is)^(qmp|libvirt)://([^?]*)(?:\?(.*))?$`)
	namePattern    = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)
)

// IsAddress reports whether a word has one of the schemes.
func IsAddress(word string) bool { return addressPattern.MatchString(word) }

// IsDiskName reports whether a name is fit to stand in a path, a URI or a command.
func IsDiskName(name string) bool { return namePattern.MatchString(name) }

// ParseAddress leaves a relative path as it is.
func ParseAddress(word string) (Address, error) {
	match := addressPattern.FindStringSubmatch(word)
	if match == nil {
		return Address{}, errors.New("write qmp://SOCKET or libvirt://DOMAIN for a VM")
	}
	a := Address{Scheme: Scheme(strings.ToLower(match[1]))}
	var err error
	switch a.Place, err = url.PathUnescape(match[2]); {
	case err != nil:
		return Address{}, fmt.Errorf("two hexadecimal digits must follow %% in %s://; write %% itself as %%25", a.Scheme)
	case strings.ContainsRune(a.Place, 0):
		return Address{}, errors.New("an endpoint cannot contain a NUL byte")
	case a.Scheme == QMP && a.Place == "":
		return Address{}, errors.New("name the socket of QEMU's monitor, as in qmp:///run/vm.qmp")
	case a.Scheme == Libvirt && (a.Place == "" || strings.Contains(a.Place, "/")):
		return Address{}, errors.New("name only the domain, as in libvirt://web1; give its host with --source-host")
	}
	values, err := url.ParseQuery(match[3])
	a.Disks = slices.Compact(slices.Sorted(slices.Values(values["disk"])))
	if delete(values, "disk"); err != nil || len(values) > 0 {
		return Address{}, fmt.Errorf("%s:// takes only ?disk=NAME, and &disk=NAME for each further disk", a.Scheme)
	}
	for _, name := range a.Disks {
		if !IsDiskName(name) {
			return Address{}, fmt.Errorf("%q is not the name of a disk, which has letters, digits and -._", name)
		}
	}
	return a, nil
}

// String returns the canonical form, which ParseAddress takes back.
func (a Address) String() string {
	word := string(a.Scheme) + "://" + (&url.URL{Path: a.Place}).EscapedPath()
	if len(a.Disks) > 0 {
		word += "?" + url.Values{"disk": a.Disks}.Encode()
	}
	return word
}
