package image

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"path"
	"strings"

	"nbdcpy/transport/internal/driver"
)

// errChanged says that the version which an origin is pinned to can no longer be had.
var errChanged = errors.New("the file on the web server has changed")

// version is what a reply tells of the file's state. What it does not tell is empty, or -1 for the size.
type version struct {
	size     int64
	modified int64  // in nanoseconds since 1970
	tag      string // a weak ETag counts, since it too changes with the file
	// name is the last word of a redirect's path. It stands in for a tag, and tells "latest" of today from tomorrow's.
	name string
}

func versionOf(reply *http.Response) version {
	v := version{size: -1, tag: strings.TrimPrefix(reply.Header.Get("ETag"), "W/")}
	if got, isPart := partOf(reply); isPart {
		v.size = got.size
	} else if reply.StatusCode == http.StatusOK {
		v.size = reply.ContentLength
	}
	if at, err := http.ParseTime(reply.Header.Get("Last-Modified")); err == nil {
		v.modified = at.UnixNano()
	}
	if v.tag == "" && redirected(reply) {
		v.name = path.Base(reply.Request.URL.Path)
	}
	return v
}

func redirected(reply *http.Response) bool { return reply.Request.Response != nil }

// admits reports whether a reply is of this version. One from the pinned address may
// leave out what the first has said, but a new address has to say it all again.
func (v version) admits(reply *http.Response) bool {
	got := versionOf(reply)
	if got.size >= 0 && v.size >= 0 && got.size != v.size {
		return false
	}
	if redirected(reply) {
		return got.tag == v.tag && got.modified == v.modified && (v.name == "" || got.name == v.name)
	}
	return (got.tag == "" || v.tag == "" || got.tag == v.tag) && (got.modified == 0 || v.modified == 0 || got.modified == v.modified)
}

func (v version) differsOnlyInTag(other version) bool {
	return v.tag != other.tag && v.size == other.size && v.modified == other.modified
}

// stamp is zero if only the size is known. It has a digest in place of the server's words, which may be long or secret.
func (v version) stamp() driver.Stamp {
	stamp := driver.Stamp{ID: "web", Size: max(v.size, 0), Modified: v.modified}
	if words := v.tag + v.name; words != "" {
		digest := sha256.Sum256([]byte(words))
		stamp.ID += fmt.Sprintf("+%x", digest[:16])
	} else if v.modified == 0 {
		return driver.Stamp{}
	}
	return stamp
}
