package options

import (
	"fmt"
	"os"
	"regexp"

	"nbdcpy/cmd/internal/text"
)

var (
	hostPortPattern = regexp.MustCompile(`^([\w.-]+|\[[0-9a-fA-F:]+\]):\d{2,5}(/[^:]*)?$`)
	hostNamePattern = regexp.MustCompile(`^([A-Za-z][\w.-]*|\d+(?:\.\d+){3}):([^:]+)$`)
	timePattern     = regexp.MustCompile(`\d:\d\d`)
	commandPattern  = regexp.MustCompile(`^\[(.+)\]$`)
)

// Doubt returns a warning for the name of a local file that is not there, and
// was probably meant as something else. For any other endpoint it returns "".
func (e Endpoint) Doubt() string {
	if _, err := os.Lstat(e.Path()); e.Path() == "" || err == nil {
		return ""
	}
	word, meant := e.typed[0], ""
	if match := hostNamePattern.FindStringSubmatch(word); hostPortPattern.MatchString(word) {
		meant = "an NBD server, write " + text.Quote("nbd://"+word)
	} else if match != nil && !timePattern.MatchString(word) {
		meant = "a file on that host, write " + text.Quote(match[1]+":~/"+match[2])
	} else if match = commandPattern.FindStringSubmatch(word); match != nil {
		meant = "a command, write [ " + match[1] + " ]"
	} else {
		return ""
	}
	return fmt.Sprintf("%s is taken as a local file; for %s", text.Quote(word), meant)
}
