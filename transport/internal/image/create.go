package image

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/subprocess"
	"nbdcpy/transport/internal/watch"
)

// sectorBytes is the unit of every container's size.
const sectorBytes = 512

// qemuMode is that of a new image before the umask.
const qemuMode = 0o644

// anticipate describes an image that is missing by what qemu-nbd offers for any,
// since the description must hold once a Resize has created it.
func (f *File) anticipate(g *driver.Generation) (driver.Info, error) {
	for _, helper := range []string{"qemu-img", "qemu-nbd"} {
		if _, err := subprocess.Find(helper, ""); err != nil {
			return driver.Info{}, err
		}
	}
	options, err := parseOptions(f.Format, g.Side.ImageOptions)
	if err == nil {
		err = options.try(g)
	}
	if err != nil {
		return driver.Info{}, err
	}
	return driver.Info{
		Medium: driver.Export, Missing: true, Engine: driver.EngineName(g.Loop.Ring), Connections: 1,
		MinBlock: sectorBytes, PreferredBlock: 4096, MaxRequest: 32 << 20, MaxSpan: 1 << 30, MaxSize: options.maxSize(),
		CanFlush: true, CanZero: true, CanExtents: true, Mode: disk.ModeToCome(f.Path, qemuMode, g.Side.Creation),
	}, nil
}

// createAndServe is a Resize. Its error has an errno, as that of any op.
func (f *File) createAndServe(g *driver.Generation, files *watch.Files, size int64) (driver.Driver, error) {
	if err := f.create(g, size); err != nil {
		return nil, withErrno(fmt.Errorf("cannot create %s: %w", g.Side.Name, driver.Reason(err)))
	}
	if _, err := f.adopt(files); err != nil {
		return nil, withErrno(err)
	}
	served, info, err := f.serve(g, layout.Notes{})
	if err == nil && info.Size != size {
		// The caller would record a wrong size. It learns the right one when it connects again.
		err = fmt.Errorf("%s was created with %d bytes in place of %d", g.Side.Name, info.Size, size)
	}
	return served, withErrno(err)
}

func withErrno(err error) error {
	if _, has := errors.AsType[syscall.Errno](err); err == nil || has {
		return err
	}
	return driver.Mark(err, syscall.EIO)
}

// create gives the image its name only when it is whole and durable, so a crash
// leaves it either missing or usable. It never replaces a file.
func (f *File) create(g *driver.Generation, size int64) error {
	// A VMDK holds its own name, so the draft has the same one in another folder.
	folder, name := filepath.Split(f.Path)
	drafts, err := os.MkdirTemp(folder, draftPrefix(name))
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(drafts) }()
	draft := drafts + "/" + name
	options, err := parseOptions(f.Format, g.Side.ImageOptions)
	if err != nil {
		return err
	}
	if err := options.create(g, draft, size); err != nil {
		return err
	}
	if err := f.finish(draft, g.Side.Creation); err != nil {
		return err
	}
	if err := publish(draft, f.Path); errors.Is(err, unix.EEXIST) {
		return driver.Mark(driver.Markf(driver.ErrBusy, "another process has just created it"), unix.EBUSY)
	} else if err != nil {
		return err
	}
	removeDrafts(folder, name)
	return osfile.SyncFolderOf(f.Path)
}

// draftPrefix starts the name of each folder in which this image is drafted.
func draftPrefix(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf(".nbdcpy-%x-", sum[:8])
}

// removeDrafts also removes those of processes that were killed. Once the image exists, none can become it.
func removeDrafts(folder, name string) {
	entries, _ := os.ReadDir(folder) // a draft that stays does no harm
	for _, entry := range entries {
		if entry.IsDir() && strings.HasPrefix(entry.Name(), draftPrefix(name)) {
			_ = os.RemoveAll(folder + entry.Name())
		}
	}
}

// publish gives draft a name that must not exist, in whichever way the filesystem has.
func publish(draft, path string) error {
	err := unix.Renameat2(unix.AT_FDCWD, draft, unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) {
		return err
	}
	if err = unix.Link(draft, path); err == nil || errors.Is(err, unix.EEXIST) {
		return err
	}
	if _, err := os.Lstat(path); err == nil {
		return unix.EEXIST
	}
	return unix.Rename(draft, path)
}

// finish makes a draft, which its folder has kept private, durable with its owner and its mode.
func (f *File) finish(path string, c driver.Creation) error {
	draft, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	return errors.Join(disk.Furnish(int(draft.Fd()), f.Path, c), draft.Sync(), draft.Close())
}
