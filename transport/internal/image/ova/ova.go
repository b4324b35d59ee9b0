// Package ova finds the disks in an appliance, which is a tar file, and checks them against its manifest.
package ova

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
)

const (
	maxMembers       = 1024
	maxManifestBytes = 1 << 20
	// maxListed bounds the names in a message.
	maxListed = 16
)

// Flaw says why no disk can be had. Its text follows the file's name. Any other error is that of a read.
type Flaw string

func (f Flaw) Error() string { return string(f) }

func flawf(format string, args ...any) error { return Flaw(fmt.Sprintf(format, args...)) }

// Member is a file in the archive.
type Member struct {
	Name         string
	Offset, Size int64
	scattered    bool // it is stored without its holes
}

// Archive is the list of an appliance's files.
type Archive struct {
	file    io.ReaderAt
	members []Member
}

// watched remembers why a read has failed, which tar would pass off as damage.
type watched struct {
	io.ReaderAt
	failure error
}

func (w *watched) ReadAt(p []byte, offset int64) (int, error) {
	n, err := w.ReaderAt.ReadAt(p, offset)
	if err != nil && err != io.EOF { //nolint:errorlint // only the bare one is an end
		w.failure = err
	}
	return n, err
}

// Read reads only the headers.
func Read(file io.ReaderAt, size int64) (*Archive, error) {
	a, w := &Archive{file: file}, &watched{ReaderAt: file}
	whole := io.NewSectionReader(w, 0, size)
	headers := tar.NewReader(whole)
	for range maxMembers + 1 {
		before, _ := whole.Seek(0, io.SeekCurrent)
		h, err := headers.Next()
		offset, _ := whole.Seek(0, io.SeekCurrent)
		switch {
		case w.failure != nil:
			return nil, w.failure
		case errors.Is(err, io.EOF) && a.closedBetween(before, offset):
			return a, nil
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			return nil, Flaw("is cut short: its tar archive ends too soon")
		case err != nil && !errors.Is(err, tar.ErrInsecurePath):
			return nil, flawf("is damaged, or is no OVA: %v", err)
		case h.Typeflag == tar.TypeReg, h.Typeflag == tar.TypeGNUSparse:
			scattered := h.Typeflag == tar.TypeGNUSparse || h.PAXRecords["GNU.sparse.major"] != "" || h.PAXRecords["GNU.sparse.map"] != ""
			a.members = append(a.members, Member{path.Clean(h.Name), offset, h.Size, scattered})
		}
	}
	return nil, flawf("has more than %d files, and so is no OVA", maxMembers)
}

// closedBetween reports whether the last search for a header has met the block of zeroes that
// ends an archive. One that is cut between two files could have lost its manifest.
func (a *Archive) closedBetween(before, after int64) bool {
	const blockBytes = 512
	if n := len(a.members); n > 0 && !a.members[n-1].scattered {
		before = max(before, a.members[n-1].Offset+a.members[n-1].Size)
	}
	return after-before >= blockBytes
}

// Disk returns the member with this name, or else the only one that isDisk.
func (a *Archive) Disk(name string, isDisk func(name string) bool) (Member, error) {
	disks := slices.DeleteFunc(slices.Clone(a.members), func(m Member) bool { return !isDisk(m.Name) })
	chosen := slices.DeleteFunc(slices.Clone(disks), func(m Member) bool { return name != "" && m.Name != name && path.Base(m.Name) != name })
	switch {
	case len(disks) == 0:
		return Member{}, flawf("holds no file that is named like a disk; it has %s", list(a.members))
	case len(chosen) == 0:
		return Member{}, flawf("holds no disk %q; it has %s", name, list(disks))
	case len(chosen) > 1:
		return Member{}, flawf("holds several disks, so put ?disk=NAME behind it, with one of %s", list(chosen))
	case chosen[0].scattered:
		return Member{}, flawf("holds %q as a sparse file: take it out with tar first", chosen[0].Name)
	}
	return chosen[0], nil
}

func list(members []Member) string {
	if len(members) == 0 {
		return "no files"
	}
	var names []string
	for _, m := range members[:min(len(members), maxListed)] {
		names = append(names, fmt.Sprintf("%.200q", m.Name))
	}
	if len(members) > maxListed {
		names = append(names, fmt.Sprintf("and %d more", len(members)-maxListed))
	}
	return strings.Join(names, ", ")
}
