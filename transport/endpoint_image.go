package transport

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"nbdcpy/transport/internal/image"
)

// formatWord starts the last of an endpoint's words, if it has a format.
const formatWord = "format="

var webPattern = regexp.MustCompile(`(?i)^https?://`)

// parseWeb does not repeat the URL, which may hold a password.
func parseWeb(word string) (Endpoint, error) {
	if u, err := url.Parse(word); err != nil || u.Hostname() == "" || strings.ContainsAny(word, " \t") {
		return Endpoint{}, errors.New("the URL is malformed: write http://HOST/PATH or https://HOST/PATH, with a space as %20")
	}
	scheme := webPattern.FindString(word)
	return Endpoint{form: formWeb, words: []string{strings.ToLower(scheme) + word[len(scheme):]}}, nil
}

// parseImage reports false for words that do not end in a format.
func parseImage(words []string) (e Endpoint, is bool, err error) {
	if len(words) != 2 || words[0] == "[" || !strings.HasPrefix(words[1], formatWord) {
		return e, false, nil
	}
	if e, err = ParseEndpoint(words[:1]); err == nil {
		e, err = e.WithFormat(words[1][len(formatWord):])
	}
	return e, true, err
}

// WithFormat returns the endpoint for the disk inside a file, a device or a URL, on
// any host. The format is raw, qcow2, vmdk, vhd (or vpc), vhdx or vdi, or only for
// reading ova, xz, gzip, zstd or the like of qcow2.xz, in any letter case. Words then ends in
// "format=NAME". The name of an OVA may end in ?disk=NAME.
func (e Endpoint) WithFormat(name string) (Endpoint, error) {
	format, err := image.ParseFormat(name)
	if err != nil {
		return Endpoint{}, err
	}
	holdsImage := e.form == formWeb || e.form == formPath && !e.IsStream() && !e.IsNull() ||
		e.form == formFar && (isFarPath(e.inner) || webPattern.MatchString(e.inner[0]))
	if format != image.Raw && !holdsImage {
		return Endpoint{}, errors.New("only a file, a block device or a URL has a format; a server gives the disk itself, and a pipe cannot hold an image")
	}
	e.format = format
	return e, nil
}

var diskPattern = regexp.MustCompile(`(?s)^(.+)[?&]disk=([^&]+)$`)

// member returns the endpoint's path or URL, and apart from it the disk that is chosen of an OVA.
func (e Endpoint) member() (place, disk string) {
	place = strings.Join(e.words, "")
	match := diskPattern.FindStringSubmatch(place)
	if match == nil || !strings.HasPrefix(string(e.format), "ova") {
		return place, ""
	}
	if unescaped, err := url.PathUnescape(match[2]); err == nil && e.form == formWeb {
		return match[1], unescaped
	}
	return match[1], match[2]
}

// downloadName is the same for a URL whose secrets are given anew. It is empty for anything but a URL of this host.
func (a Address) downloadName() string {
	if e := a.masked(); e.form == formWeb {
		return e.String()
	}
	return ""
}

// IsFarURL reports whether another host fetches it, where only a Flush that is Spent reaches its download.
func (e Endpoint) IsFarURL() bool { return e.form == formFar && webPattern.MatchString(e.inner[0]) }

// RemoveDownload removes what Unwrapping.KeepsDownload has left of the address, unless an engine is using it.
func (a Address) RemoveDownload() {
	if name := a.downloadName(); name != "" {
		image.RemoveDownload(name)
	}
}

// withFormat adds the endpoint's format to words, which it does not change.
func (e Endpoint) withFormat(words []string) []string {
	words = append([]string(nil), words...)
	if e.format != image.Raw {
		words = append(words, formatWord+string(e.format))
	}
	return words
}
