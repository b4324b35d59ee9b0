package journal

import "strings"

// SameFile reports whether two stamps are of one file, whatever its state.
func (s Stamp) SameFile(other Stamp) bool { return s.file() == other.file() }

// file leaves out the digest after a "+", which stands for a URL's ETag or for the files that an image rests on.
func (s Stamp) file() string {
	id, _, _ := strings.Cut(s.ID, "+")
	return id
}

// Unchanged reports whether a source that had one stamp, and now has the other, is as it was.
// Earlier versions recorded no digest, and the time of an image's own file where it is now the
// newest of all its files. Those are trusted if they are older than the job.
func (j *Job) Unchanged(was, now Stamp) bool {
	if was.ID == now.ID || was.ID != now.file() || was.Size != now.Size {
		return was == now
	}
	return was.Modified == now.Modified || strings.HasPrefix(was.ID, "file") && was.Modified < now.Modified && now.Modified < j.Created.UnixNano()
}
