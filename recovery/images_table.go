package recovery

import (
	"bytes"
	"encoding/binary"
	"path"
	"regexp"
	"slices"
	"strings"
)

// container is a format that a raw copy is often mistaken for.
type container struct {
	kind         containerKind
	name, format string
	extensions   []string
	magics       []string
	magicAt      int
}

type containerKind uint8

const (
	diskImage containerKind = iota
	appliance
	compressed
	otherArchive // which nbdcpy cannot read
)

const (
	tarMagic   = "ustar"
	tarMagicAt = 257
	// headerBytes reaches past every magic, and into the descriptor of a VMDK.
	headerBytes = 1024
)

var containers = []container{
	{name: "a qcow2 image", format: "qcow2", extensions: []string{".qcow2"}, magics: []string{"QFI\xfb"}},
	{name: "a VMDK image", format: "vmdk", extensions: []string{".vmdk"}, magics: []string{"KDMV", "# Disk D"}},
	{name: "a VHDX image", format: "vhdx", extensions: []string{".vhdx"}, magics: []string{"vhdxfile"}},
	{name: "a VHD image", format: "vhd", extensions: []string{".vhd", ".vpc"}, magics: []string{"conectix"}},
	{name: "a VDI image", format: "vdi", extensions: []string{".vdi"}, magics: []string{"\x7f\x10\xda\xbe"}, magicAt: 64},
	{kind: compressed, name: "an xz file", format: "xz", extensions: []string{".xz"}, magics: []string{"\xfd7zXZ\x00"}},
	{kind: compressed, name: "a gzip file", format: "gzip", extensions: []string{".gz"}, magics: []string{"\x1f\x8b\x08"}},
	// pzstd starts with a frame that is to be skipped.
	{kind: compressed, name: "a zstd file", format: "zstd", extensions: []string{".zst", ".zstd"}, magics: []string{"\x28\xb5\x2f\xfd", "\x50\x2a\x4d\x18"}},
	{kind: appliance, name: "an OVA or another tar archive", format: "ova", extensions: []string{".ova", ".tar"}, magics: []string{tarMagic}, magicAt: tarMagicAt},
	{kind: otherArchive, name: "a zip archive", extensions: []string{".zip"}, magics: []string{"PK\x03\x04"}},
	{kind: otherArchive, name: "a 7z archive", extensions: []string{".7z"}, magics: []string{"7z\xbc\xaf\x27\x1c"}},
	{kind: otherArchive, name: "a bzip2 file", extensions: []string{".bz2"}, magics: []string{"1AY&SY"}, magicAt: 4},
	{kind: otherArchive, name: "an lz4 file", extensions: []string{".lz4"}, magics: []string{"\x04\x22\x4d\x18"}},
}

func findContainer(is func(container) bool) *container {
	if i := slices.IndexFunc(containers, is); i >= 0 {
		return &containers[i]
	}
	return nil
}

// compression returns nil unless the format is a compression alone, which says nothing of what is inside.
func compression(format string) *container {
	return findContainer(func(c container) bool { return c.kind == compressed && c.format == format })
}

func (c *container) names(name string) bool {
	return slices.Contains(c.extensions, strings.ToLower(path.Ext(name)))
}

// strip takes the container's extension from a name that has it.
func (c *container) strip(name string) string {
	if c.names(name) {
		return strings.TrimSuffix(name, path.Ext(name))
	}
	return name
}

func namedLike(name string) *container {
	return findContainer(func(c container) bool { return c.names(name) })
}

// resembles returns the format that a disk looks like, and in what way.
func resembles(name string, header []byte) (*container, string) {
	if header == nil {
		return nil, ""
	}
	if c := findContainer(func(c container) bool {
		return slices.ContainsFunc(c.magics, func(magic string) bool { return bytes.HasPrefix(header[min(c.magicAt, len(header)):], []byte(magic)) })
	}); c != nil {
		return c, "begins"
	}
	return namedLike(name), "is named"
}

var pieceName = regexp.MustCompile(`(?i)-(flat|delta|sesparse|[sf]\d{3,})\.vmdk$`)

// isPiece reports whether a file is one of the extents that a VMDK's descriptor lists.
func isPiece(name string, header []byte) bool {
	const descriptorSectorAt, sectorBytes = 28, 512
	switch {
	case bytes.HasPrefix(header, []byte("COWD")), bytes.HasPrefix(header, []byte("\xbe\xba\xfe\xca\x00\x00\x00\x00")):
		return true
	case bytes.HasPrefix(header, []byte("KDMV")) && len(header) > sectorBytes: // a whole one has its descriptor inside
		sector := binary.LittleEndian.Uint64(header[descriptorSectorAt:])
		return sector == 0 || sector == 1 && header[sectorBytes] == 0
	}
	return pieceName.MatchString(name) && !bytes.HasPrefix(header, []byte("# Disk D"))
}
