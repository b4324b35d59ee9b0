package transport

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"nbdcpy/transport/internal/image"
)

// Address is what may be stored of an endpoint: its words, unless they have a secret.
// It then has the word "withheld", the endpoint as String shows it, and perhaps its format.
// Such words are no endpoint, so a masked command can never be run.
type Address []string

const withheld = "withheld"

// Address returns what may be stored of the endpoint.
func (e Endpoint) Address() Address {
	if !e.HasSecret() {
		return e.Words()
	}
	bare := e
	bare.format = image.Raw
	return e.withFormat([]string{withheld, bare.String()})
}

// Withheld reports whether the address lacks a secret, so that the endpoint must be given anew.
func (a Address) Withheld() bool { return len(a) >= 2 && a[0] == withheld }

// Endpoint returns the endpoint, unless the address is Withheld.
func (a Address) Endpoint() (Endpoint, error) {
	if a.Withheld() {
		return Endpoint{}, errors.New("its secret has not been kept")
	}
	return ParseEndpoint(a)
}

// IsCommand reports whether the address is that of a command of this host.
func (a Address) IsCommand() bool { return a.masked().IsCommand() }

// Spelling is an endpoint in the parts in which it is given.
type Spelling struct {
	// Words has one word, or a command in brackets. Stars stand for its secrets.
	Words []string
	// Host is for ParseEndpointOn and Format for WithFormat, unless they are empty.
	Host, Format string
}

// Spelling says how to give the endpoint anew.
func (a Address) Spelling() Spelling {
	s := Spelling{Words: a}
	if last := len(a) - 1; last > 0 && strings.HasPrefix(a[last], formatWord) {
		s.Words, s.Format = a[:last], a[last][len(formatWord):]
	}
	if a.Withheld() {
		s.Words = undisplay(a[1])
		if n := len(s.Words); n >= 3 && s.Words[n-2] == "on" && s.Words[n-1] != "]" {
			s.Words, s.Host = s.Words[:n-2], s.Words[n-1]
		}
	}
	return s
}

// undisplay takes subprocess.Display back, but for the secrets.
func undisplay(line string) (words []string) {
	for {
		word, rest, more := strings.Cut(line, " ")
		if quoted, err := strconv.QuotedPrefix(line); err == nil && line[0] == '"' {
			word, _ = strconv.Unquote(quoted)
			rest, more = strings.CutPrefix(line[len(quoted):], " ")
		}
		if words, line = append(words, word), rest; !more {
			return words
		}
	}
}

// masked returns the endpoint with stars in place of the secrets that are withheld, or else the zero one.
func (a Address) masked() (e Endpoint) {
	if s := a.Spelling(); s.Host != "" {
		e, _ = ParseEndpointOn(s.Host, s.Words)
	} else {
		e, _ = ParseEndpoint(s.Words)
	}
	return e
}

var starredPath = regexp.MustCompile(`://[^/\s]*/\S*\*\*\*`)

// Vague reports whether what is withheld may be that which chooses the disk.
func (a Address) Vague() bool {
	return a.Withheld() && (strings.Contains(a[1], "?") || starredPath.MatchString(a[1]) || strings.Contains(a[1], " key="))
}

// FileName returns the path of a file, on any host or at a URL, and "" for any other endpoint.
func (a Address) FileName() string {
	e := a.masked()
	words := e.words
	if e.form == formFar {
		words = e.inner
	}
	switch {
	case len(words) != 1:
	case e.form == formPath, e.form == formFar && isFarPath(words):
		return words[0]
	case webPattern.MatchString(words[0]):
		if u, err := url.Parse(words[0]); err == nil {
			return "/" + strings.TrimPrefix(u.Path, "/")
		}
	}
	return ""
}

// SpeltAs reports whether two addresses are the usual spellings of one endpoint, whatever
// their formats. Either may be from an earlier version, which kept what now counts as a secret.
func (a Address) SpeltAs(b Address) bool {
	ours, theirs := a.masked(), b.masked()
	switch {
	case ours.form == formNone || theirs.form == formNone:
		return slices.Equal(a.Spelling().Words, b.Spelling().Words)
	case a.Withheld() || b.Withheld():
		return ours.String() == theirs.String()
	}
	return slices.Equal(ours.words, theirs.words) || ours.place() != "" && ours.place() == theirs.place()
}
