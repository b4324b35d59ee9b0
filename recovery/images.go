package recovery

import (
	"fmt"
	"path"
	"strings"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

func formatOf(disk *journal.Disk) string { return transport.Address(disk.Words).Spelling().Format }

// isImage reports whether a disk is opened by its format.
func isImage(disk *journal.Disk) bool { return formatOf(disk) != "" }

// isWrapped reports whether a disk may be unpacked as it is read.
func isWrapped(disk *journal.Disk) bool {
	format := formatOf(disk)
	return compression(strings.TrimPrefix(format, "raw.")) != nil || isAppliance(format)
}

func isAppliance(format string) bool { return strings.HasPrefix(format, "ova") }

func fileName(disk *journal.Disk) string { return transport.Address(disk.Words).FileName() }

// headers holds the start of each disk that may be an image although no format was named,
// or only a compression or an OVA. It is nil for any other, and empty for a file that is yet to be made.
type headers [2][]byte

// readHeaders returns them, and the reads that fill them.
func (s *Session) readHeaders(meantRaw [2]bool) (h headers, reads []transport.Op) {
	for _, side := range []transport.Side{src, dst} {
		info, disk := s.loop.Info(side), &s.job.Disks[side]
		atURL := info.Medium == transport.Export && fileName(disk) != ""
		seeks := info.Medium == transport.File || info.Medium == transport.Device && side == src || atURL
		// A pipe can give its start twice. What follows the range must stay in it, and all of it in a dry run.
		size, piped := info.Size, info.Medium == transport.Stream && side == src && !s.scratch
		if piped {
			size = min(disk.Offset, headerBytes) + min(s.job.Length, headerBytes)
		}
		if compression(formatOf(disk)) == nil && !isAppliance(formatOf(disk)) && (meantRaw[side] || isImage(disk) || !seeks && !piped) {
			continue
		}
		if h[side] = make([]byte, min(size, headerBytes)); len(h[side]) > 0 {
			reads = append(reads, read(side, 0, h[side]))
		}
	}
	return h, reads
}

// imageWarnings tells of a raw copy from or to what looks like an image.
func (s *Session) imageWarnings(h headers) (events []journal.Event) {
	from, warning := sourceWarning(formatOf(&s.job.Disks[src]), fileName(&s.job.Disks[src]), h[src])
	if s.loop.Info(src).Medium == transport.Stream && strings.Contains(warning, "give -f") {
		warning += "; -f takes a file or a URL in place of the pipe"
	}
	if warning != "" {
		events = append(events, s.note("warning", "%s", warning))
	}
	// A copy of an image's bytes is such an image.
	if to, how := resembles(fileName(&s.job.Disks[dst]), h[dst]); to != nil && to != from && to.kind == diskImage {
		events = append(events, s.note("warning",
			"the destination %s like %s, and is written as raw bytes; to write %s, give -O %s", how, to.name, to.name, to.format))
	}
	return events
}

const wholeVMDK = "to copy the whole disk, give -f vmdk with the small .vmdk file that lists the pieces"

// warnOfPiece comes before the source is opened, since QEMU refuses most pieces without saying why.
func (s *Session) warnOfPiece(source *journal.Disk) {
	if format, name := formatOf(source), fileName(source); format == "vmdk" && isPiece(name, nil) ||
		strings.HasPrefix(format, "vmdk.") && isPiece(strings.TrimSuffix(name, path.Ext(name)), nil) {
		s.warn("the source is named like one piece of a VMDK; " + wholeVMDK)
	}
}

// sourceWarning returns what the source's bytes look like, and what to say of that, if anything.
func sourceWarning(format, name string, header []byte) (*container, string) {
	if isAppliance(format) { // whose disks go by their names
		if c, _ := resembles("", header); c != nil {
			return c, fmt.Sprintf("the disk of the OVA begins like %s, and is copied as bytes; to copy the disk inside it, pack it under a name that ends in %s",
				c.name, c.extensions[0])
		}
		return nil, ""
	}
	subject, wrapper := "the source", compression(format)
	if wrapper != nil {
		subject, name = "what is inside the source", wrapper.strip(name)
	}
	c, how := resembles(name, header)
	if header != nil && isPiece(name, header) {
		return c, subject + " looks like one piece of a VMDK, and is copied as bytes; " + wholeVMDK
	} else if c == nil {
		return nil, ""
	}
	advice := "give -f " + c.format
	switch inner := namedLike(c.strip(name)); {
	case c.kind == otherArchive, wrapper != nil && c.kind == compressed, c.kind == compressed && inner != nil && inner.kind == otherArchive:
		advice = "unpack it first"
	case wrapper != nil:
		advice += wrapper.extensions[0]
	case c.kind == compressed && inner != nil && inner.kind != compressed:
		advice = "give -f " + inner.format + c.extensions[0]
	}
	return c, fmt.Sprintf("%s %s like %s, and is copied as bytes; to copy the disk inside it, %s", subject, how, c.name, advice)
}
