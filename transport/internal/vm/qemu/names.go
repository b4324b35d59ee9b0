package qemu

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
)

// names is how all that a job makes begins. It is short, since a node's name has at most 31 bytes.
type names string

func namesFor(job string) names {
	return names(fmt.Sprintf("nbdcpy-%.5x-", sha256.Sum256([]byte(job))))
}

// role is what a node does for one disk of an instant.
type role string

const (
	filterRole  role = "f" // copies what the guest is about to overwrite
	instantRole role = "i" // takes those copies, and has the disk as its backing file
	guardRole   role = "g" // keeps snapshots and jobs off the filter
	canaryRole  role = "c" // fails every read once the filter has failed to copy
)

func (n names) pass(number int64) string { return string(n) + strconv.FormatInt(number, 10) }

func (n names) node(number int64, r role, index int) string {
	return fmt.Sprintf("%s-%s%d", n.pass(number), r, index)
}

// since names the bitmap that records a disk's changes since a pass began. It
// has the disk's name and size, so that it is not found for any other.
func (n names) since(number int64, d *disk) string {
	return fmt.Sprintf("%s-since-%d-%s", n.pass(number), d.Size, d.Name)
}

// offered names the bitmap that a pass exports, which no longer changes.
func (n names) offered(number int64) string { return n.pass(number) + "-changed" }

// shutdown names the note that says that a power-off has been told not to end QEMU.
func (n names) shutdown() string { return string(n) + "shutdown" }

// parse returns the pass to which a name belongs, and what follows its number. It returns 0 for others' names.
func (n names) parse(name string) (number int64, rest string) {
	own, ours := strings.CutPrefix(name, string(n))
	digits, rest, _ := strings.Cut(own, "-")
	if number, err := strconv.ParseInt(digits, 10, 64); ours && err == nil {
		return number, rest
	}
	return 0, ""
}

// passes chooses some of a job's passes by their numbers.
type passes func(number int64) bool

func everyPass(int64) bool      { return true }
func only(pass int64) passes    { return func(n int64) bool { return n == pass } }
func before(pass int64) passes  { return func(n int64) bool { return n < pass } }
func through(pass int64) passes { return func(n int64) bool { return n <= pass } }

// among reports whether a name belongs to one of these passes.
func (n names) among(name string, chosen passes) bool {
	number, _ := n.parse(name)
	return number > 0 && chosen(number)
}

func (n names) plays(node string, r role) bool {
	number, rest := n.parse(node)
	return number > 0 && strings.HasPrefix(rest, string(r))
}
