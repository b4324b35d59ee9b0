package image

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync/atomic"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	"nbdcpy/transport/internal/image/layout"
	"nbdcpy/transport/internal/image/ova"
	"nbdcpy/transport/internal/image/scratch"
	"nbdcpy/transport/internal/image/wrapper"
	"nbdcpy/transport/internal/subprocess"
)

// piece is a file, or a member of one, and where it lies.
type piece struct {
	wrapper.Source
	// name tells it from the other pieces of the same endpoint.
	name string
	// It starts at offset, in either the local file or the origin.
	local  *os.File
	origin *origin
	offset int64
	// checked says that it is fetched, and gives only the bytes that have the digest in a manifest.
	checked bool
}

func localPiece(name string, file *os.File, size int64) piece {
	return piece{Source: wrapper.Local(file, size), name: name, local: file}
}

// unwrapped is what has been learnt and unpacked of one version of a file. It spares a later generation that work.
type unwrapped struct {
	version  driver.Stamp
	indexes  map[string]*wrapper.Index
	outgrown bool // the disk has proved larger than was guessed
	files    map[string]piece
	download *scratch.Download
	listed   bool           // the disk has the digest that its manifest lists
	proof    *wrapper.Proof // of that reading, if the disk is fetched
	notes    *layout.Notes  // of the image, once it has passed
}

// begin forgets all of another version, or of one that cannot be told from others.
func (k *unwrapped) begin(side *driver.Side, version driver.Stamp) {
	if version != k.version || version == (driver.Stamp{}) {
		k.release()
	}
	if k.version, side.Kept = version, k.release; k.files == nil {
		k.indexes, k.files = map[string]*wrapper.Index{}, map[string]piece{}
	}
}

func (k *unwrapped) release() {
	for _, p := range k.files {
		_ = p.local.Close() // it has no name
	}
	if k.download != nil {
		k.download.Close()
	}
	*k = unwrapped{}
}

// unwrapping is one generation's way to the disk inside a file.
type unwrapping struct {
	*unwrapped
	gen    *driver.Generation
	client *export.Client
	// disk names the member of an OVA, and keepAs the download that is to outlast the process. Either may be empty.
	disk, keepAs string
	opened       atomic.Bool
}

// open gives every error its class.
func (u *unwrapping) open(p piece, format Format) (driver.Driver, driver.Info, error) {
	if u.gen.Side.Unwrapping.StampOnly {
		return leaveUnopened(u.gen)
	}
	u.gen.Accepted.Store(true)
	u.gen.Unpacking.Store(true)
	kind, content := format.layers()
	served, info, err := u.peel(p, kind, content)
	u.opened.Store(true)
	if err = u.classify(err); err != nil && !export.IsFinal(err) {
		err = driver.Mark(err, driver.ErrRejected)
	}
	return served, info, err
}

// classify also drops the download after damage, which may be its own.
func (u *unwrapping) classify(err error) error {
	if isDamage(err) && u.download != nil {
		u.dropDownload()
		err = fmt.Errorf("%w; if that happened on its way here, another try fetches it anew", err)
	}
	return classify(u.gen.Side, err)
}

func classify(side *driver.Side, err error) error {
	if isDamage(err) {
		return driver.Markf(driver.ErrUnusable, "%s %w", side.Name, err)
	}
	return err
}

func isDamage(err error) bool {
	_, damaged := errors.AsType[wrapper.Damage](err)
	_, flawed := errors.AsType[ova.Flaw](err)
	return damaged || flawed
}

func (k *unwrapped) dropDownload() {
	if k.download != nil {
		k.download.Remove()
		k.download = nil
	}
}

func (u *unwrapping) peel(p piece, kind wrapper.Kind, content Format) (_ driver.Driver, _ driver.Info, err error) {
	if kind == wrapper.XZ {
		if _, err := subprocess.Find(wrapper.XZProgram, ""); err != nil {
			return nil, driver.Info{}, err
		}
	}
	if content == Raw {
		return u.serveRaw(p, kind)
	}
	if content != appliance { // before the work of unpacking
		if _, err := subprocess.Find("qemu-nbd", ""); err != nil {
			return nil, driver.Info{}, err
		}
	}
	if kind != wrapper.None || !p.Seeks {
		if p, err = u.unpack(p, kind); err != nil {
			return nil, driver.Info{}, err
		}
	}
	if content != appliance {
		served, info, err := u.serveContainer(p, content)
		if errors.Is(err, driver.ErrUnusable) { // it is the image that is refused, so no later try needs it
			u.dropDownload()
		}
		return served, info, err
	}
	if p, kind, content, err = u.member(p); err != nil {
		return nil, driver.Info{}, err
	}
	return u.peel(p, kind, content)
}

func (u *unwrapping) compressed(source wrapper.Source, kind wrapper.Kind) *wrapper.File {
	return &wrapper.File{Source: source, Kind: kind, Early: u.gen.Side.Unwrapping.Early, Start: func(cmd *exec.Cmd) (err error) {
		u.gen.Loop.Spawns.Count(func() { err = cmd.Start() })
		return err
	}}
}

func (u *unwrapping) tellIgnored(bytes int64) {
	u.gen.Side.Tell("passing over %d bytes behind the gzip data of %s, which may be a signature", bytes, u.gen.Side.Name)
}

// unpack returns a local file with what is inside a piece.
func (u *unwrapping) unpack(p piece, kind wrapper.Kind) (piece, error) {
	if done, has := u.files[p.name]; has {
		return done, nil
	}
	file, least := u.compressed(p.Source, kind), max(p.Size, 0)
	if kind == wrapper.XZ && p.Seeks { // which shows at once if it is cut short
		index, err := file.Index(u.gen.Ctx)
		if err != nil {
			return piece{}, err
		}
		least = min(least, index.Size)
	}
	u.gen.Side.Tell("unpacking %s into %s first, since it cannot be read from the middle; TMPDIR chooses the folder", u.gen.Side.Name, driver.Printable(scratch.Folder()))
	if file.Ignored = u.tellIgnored; kind != wrapper.None {
		file.Source = u.downloaded(p)
	}
	return u.store(p.name, file, least)
}

func (u *unwrapping) store(name string, file *wrapper.File, least int64) (piece, error) {
	data, err := file.Unpack(u.gen.Ctx)
	if err != nil {
		return piece{}, err
	}
	defer func() { _ = data.Close() }()
	stored, size, err := scratch.Store(u.gen.Ctx, data, least)
	if err != nil {
		return piece{}, err
	}
	u.files[name] = localPiece(name+" unpacked", stored, size)
	return u.files[name], nil
}

// unwrap serves a local file.
func (f *File) unwrap(g *driver.Generation, version driver.Stamp) (driver.Driver, driver.Info, error) {
	file, err := os.Open(f.Path)
	if err != nil {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "cannot open %s: %w", g.Side.Name, driver.Reason(err))
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, driver.Info{}, errors.Join(err, file.Close())
	}
	f.unwrapped.begin(g.Side, version)
	u := &unwrapping{unwrapped: &f.unwrapped, gen: g, client: f.Client, disk: f.Disk}
	served, info, err := u.open(localPiece("", file, size), f.Format)
	if served == nil {
		_ = file.Close() // it was only read
		return nil, info, err
	}
	return holding{served, file}, info, err
}

// holding keeps a file open for its driver.
type holding struct {
	driver.Driver
	file *os.File
}

func (h holding) Close(cause error) error {
	defer func() { _ = h.file.Close() }()
	return h.Driver.Close(cause)
}
