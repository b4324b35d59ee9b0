package testbed

import (
	"bytes"
	"fmt"
	"os"
	"slices"
)

// DiskKind is a way to keep a disk in a file, and to name it to nbdcpy.
type DiskKind struct {
	Name string
	// Format is the file's, in QEMU's words, or one of the wrappings.
	Format string
	// Reach starts whatever the disk needs, and returns its endpoint.
	Reach func(*Disk) string
}

// The kinds of disk.
var (
	LocalFile   = DiskKind{"file", "raw", byPath}
	LocalImage  = DiskKind{"qcow2", "qcow2", byPath}
	FarFile     = DiskKind{"far file", "raw", byLogin}
	FarImage    = DiskKind{"far qcow2", "qcow2", byLogin}
	StockExport = DiskKind{"export", "raw", byServer}
	CommandFile = DiskKind{"command", "raw", func(d *Disk) string { return "[ nbdkit file " + d.Path + " ]" }}
	// These can only be sources.
	LocalZstd = DiskKind{"zstd", "zstd", byPath}
	FarGzip   = DiskKind{"far gzip", "gzip", byLogin}
	ImageInXZ = DiskKind{"qcow2.xz", "qcow2.xz", byPath}
	LocalOVA  = DiskKind{"ova", "ova", byPath}
)

// wrappings has scripts that turn the file $1 into the file $2, in place if that exists.
var wrappings = map[string]struct{ pack, unpack string }{
	"zstd": {`zstd -c1 "$1" >"$2"`, `zstd -dc "$1" >"$2"`},
	"gzip": {`gzip -c1 "$1" >"$2"`, `gzip -dc "$1" >"$2"`},
	"qcow2.xz": {
		`qemu-img convert -f raw -O qcow2 "$1" "$1.q" && xz -c0 "$1.q" >"$2" && rm "$1.q"`,
		`xz -dc "$1" >"$2.q" && qemu-img convert -f qcow2 -O raw "$2.q" "$2" && rm "$2.q"`,
	},
	"ova": {
		`qemu-img convert -f raw -O vmdk "$1" "$1.vmdk" && tar -C / -c "${1#/}.vmdk" >"$2" && rm "$1.vmdk"`,
		`tar -xOf "$1" >"$2.q" && qemu-img convert -f vmdk -O raw "$2.q" "$2" && rm "$2.q"`,
	},
}

// pack turns a raw file into one of the disk's format.
func (d *Disk) pack(raw, file string) {
	if w, wrapped := wrappings[d.Format]; wrapped {
		d.site.Tool("sh", "-c", w.pack, "sh", raw, file)
	} else {
		d.site.Tool("qemu-img", "convert", "-f", "raw", "-O", d.Format, raw, file)
	}
}

func byPath(d *Disk) string { return d.Path }

func byLogin(d *Disk) string {
	d.site.Far()
	return "far:" + d.Path
}

func byServer(d *Disk) string {
	d.Server = d.site.Export(d.Path)
	return d.Server.URI
}

// Disk is a disk of any kind. Its methods work on the file, behind the back of whoever has it open.
type Disk struct {
	DiskKind
	Path, Endpoint string
	// Server is nil unless the disk is a StockExport.
	Server *Server

	site *Site
}

// Disk makes a disk with this content.
func (s *Site) Disk(kind DiskKind, content []byte) *Disk {
	s.Helper()
	d := &Disk{DiskKind: kind, Path: s.Path("." + kind.Format), site: s}
	d.Replace(content)
	d.Endpoint = kind.Reach(d)
	return d
}

// AsSource returns the arguments that name the disk as a source. The endpoint is the last.
func (d *Disk) AsSource() []string { return d.args("-f") }

// AsDestination is AsSource for a destination.
func (d *Disk) AsDestination() []string { return d.args("-O") }

func (d *Disk) args(formatFlag string) []string {
	if d.Format == "raw" {
		return []string{d.Endpoint}
	}
	return []string{formatFlag, d.Format, d.Endpoint}
}

// Between returns flags, and then the arguments for a copy from one disk to another.
func Between(src, dst *Disk, flags ...string) []string {
	return slices.Concat(flags, src.AsSource(), dst.AsDestination())
}

// Replace renames a new file, which holds a disk with this content, over the old one.
func (d *Disk) Replace(content []byte) {
	b := d.site
	b.Helper()
	file := b.File(".new", string(content))
	if raw := file; d.Format != "raw" {
		file = b.Path(".new")
		d.pack(raw, file)
		b.Must(os.Remove(raw))
	}
	b.Must(os.Rename(file, d.Path))
}

// Write changes the disk in place. It returns once the file's time shows that, however coarse the clock.
func (d *Disk) Write(offset int64, data []byte) {
	b := d.site
	b.Helper()
	before, err := os.Stat(d.Path)
	b.Must(err)
	b.Until("the time of "+d.Path+" to move", func() bool {
		if d.Format == "raw" {
			b.Poke(d.Path, offset, data)
		} else if _, wrapped := wrappings[d.Format]; wrapped {
			content := d.Content()
			copy(content[offset:], data)
			d.pack(b.File(".raw", string(content)), d.Path)
		} else {
			b.Tool("qemu-io", "--image-opts", "driver="+d.Format+",file.locking=off,file.filename="+d.Path,
				"-c", fmt.Sprintf("write -s %s %d %d", b.File(".data", string(data)), offset, len(data)))
		}
		after, err := os.Stat(d.Path)
		b.Must(err)
		return !after.ModTime().Equal(before.ModTime())
	})
}

// Content reads the whole disk, and ends the test if its file is gone or is not of its format.
func (d *Disk) Content() []byte {
	b := d.site
	b.Helper()
	raw := d.Path
	if d.Format != "raw" {
		raw = b.Path(".raw")
		if w, wrapped := wrappings[d.Format]; wrapped {
			b.Tool("sh", "-c", w.unpack, "sh", d.Path, raw)
		} else {
			b.Tool("qemu-img", "convert", "--force-share", "-f", d.Format, "-O", "raw", d.Path, raw)
		}
		defer func() { b.Must(os.Remove(raw)) }()
	}
	content, err := os.ReadFile(raw)
	b.Must(err)
	return content
}

// Holds ends the test unless the disk has exactly this content.
func (d *Disk) Holds(want []byte) {
	d.site.Helper()
	got := d.Content()
	if bytes.Equal(got, want) {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	d.site.Fatalf("wrong data from byte %d of %s, which has %d bytes of %d", at, d.Endpoint, len(got), len(want))
}
