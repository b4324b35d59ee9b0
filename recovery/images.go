package recovery

import (
	"bytes"
	"path"
	"slices"
	"strings"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// container is a format that a raw copy is often mistaken for.
type container struct {
	name, format string
	extensions   []string
	magics       []string
	magicAt      int
	readOnly     bool
}

var containers = []container{
	{name: "qcow2", format: "qcow2", extensions: []string{".qcow2"}, magics: []string{"QFI\xfb"}},
	{name: "VMDK", format: "vmdk", extensions: []string{".vmdk"}, magics: []string{"KDMV", "# Disk D"}},
	{name: "VHDX", format: "vhdx", extensions: []string{".vhdx"}, magics: []string{"vhdxfile"}},
	{name: "VHD", format: "vhd", extensions: []string{".vhd", ".vpc"}, magics: []string{"conectix"}},
	{name: "VDI", format: "vdi", extensions: []string{".vdi"}, magics: []string{"\x7f\x10\xda\xbe"}, magicAt: 64},
	{name: "xz", format: "xz", extensions: []string{".xz"}, magics: []string{"\xfd7zXZ\x00"}, readOnly: true},
	{name: "gzip", format: "gzip", extensions: []string{".gz"}, magics: []string{"\x1f\x8b\x08"}, readOnly: true},
}

// headerBytes reaches past every magic.
const headerBytes = 72

// isImage reports whether a disk is opened by its format.
func isImage(disk *journal.Disk) bool { return transport.Address(disk.Words).Spelling().Format != "" }

func fileName(disk *journal.Disk) string { return transport.Address(disk.Words).FileName() }

// headers holds the start of each disk that may be an image although no format was
// named. It is nil for any other, and empty for a file that is yet to be made.
type headers [2][]byte

// readHeaders returns them, and the reads that fill them.
func (s *Session) readHeaders(meantRaw [2]bool) (h headers, reads []transport.Op) {
	for _, side := range []transport.Side{src, dst} {
		info, disk := s.loop.Info(side), &s.job.Disks[side]
		atURL := info.Medium == transport.Export && fileName(disk) != ""
		if meantRaw[side] || isImage(disk) || info.Medium != transport.File && !atURL {
			continue
		}
		if h[side] = make([]byte, min(info.Size, headerBytes)); len(h[side]) > 0 {
			reads = append(reads, read(side, 0, h[side]))
		}
	}
	return h, reads
}

// resembles returns the format that a disk looks like, and in what way.
func resembles(disk *journal.Disk, header []byte) (*container, string) {
	if header == nil {
		return nil, ""
	}
	var named *container
	for i := range containers {
		c := &containers[i]
		if slices.ContainsFunc(c.magics, func(magic string) bool { return bytes.HasPrefix(header[min(c.magicAt, len(header)):], []byte(magic)) }) {
			return c, "begins"
		}
		if slices.Contains(c.extensions, strings.ToLower(path.Ext(fileName(disk)))) {
			named = c
		}
	}
	return named, "is named"
}

// imageWarnings tells of a raw copy from or to what looks like an image.
func (s *Session) imageWarnings(h headers) (events []journal.Event) {
	from, how := resembles(&s.job.Disks[src], h[src])
	if from != nil {
		events = append(events, s.note("warning",
			"the source %s like a %s image, and is copied as bytes; to copy the disk inside it, give -f %s", how, from.name, from.format))
	}
	// A copy of an image's bytes is such an image.
	if to, how := resembles(&s.job.Disks[dst], h[dst]); to != nil && to != from && !to.readOnly {
		events = append(events, s.note("warning",
			"the destination %s like a %s image, and is written as raw bytes; to write a %s image, give -O %s", how, to.name, to.name, to.format))
	}
	return events
}
