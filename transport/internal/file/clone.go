package file

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

// cloneSliceBytes bounds one copy_file_range, and so the wait of a Drop.
const cloneSliceBytes = 64 << 20

// offloads reports whether fd's filesystem can copy without moving the data here.
func offloads(fd int) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil {
		return false
	}
	switch uint32(fs.Type) {
	case unix.BTRFS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC, unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		return true
	case unix.XFS_SUPER_MAGIC:
		geometry, ok := osfile.XFSGeometryOf(fd)
		return ok && geometry.Flags&osfile.XFSReflink != 0
	}
	return false
}

func (t *task) beginClone() {
	source, ok := t.file.gen.Side.Other.Live().(*file)
	if !ok || source.device || t.file.device || !t.file.writable {
		t.complete(syscall.ENOTSUP)
		return
	}
	// The source's generation may end while the worker is busy.
	var err error
	if t.source, err = osfile.Duplicate(source.fds.buffered); err != nil {
		t.complete(err)
		return
	}
	t.toWorker()
}

func (f *file) clone(source int, op *driver.Op) error {
	if unix.IoctlFileCloneRange(f.fds.buffered, &unix.FileCloneRange{
		Src_fd: int64(source), Src_offset: uint64(op.From), Src_length: uint64(op.Length), Dest_offset: uint64(op.Offset),
	}) == nil {
		return nil
	}
	for done := int64(0); done < op.Length; {
		if f.gen.Ctx.Err() != nil {
			return unix.ECANCELED
		}
		from, to := op.From+done, op.Offset+done
		length, hole, err := f.sourceHoles.next(source, from)
		length = min(length, op.Length-done)
		switch {
		case err != nil || length == 0:
		case hole:
			err = unix.Fallocate(f.fds.buffered, zeroMode(op.Flags), to, length)
		default:
			length, err = f.copyRange(source, from, to, min(length, cloneSliceBytes))
		}
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case errors.Is(err, unix.ENOSYS):
			return unix.ENOTSUP
		case err != nil:
			return err
		case length == 0:
			return driver.Markf(syscall.EIO, "the file to clone ends before byte %d: it must not shrink during a copy", from)
		}
		done += length
	}
	return nil
}

func (f *file) copyRange(source int, from, to, length int64) (int64, error) {
	read, written := span{from, from + length}, span{to, to + length}
	cached, pages := residentPages(source, read)
	n, err := unix.CopyFileRange(source, &from, f.fds.buffered, &to, int(length), 0)
	if cached*2 <= pages {
		f.cache.evict(source, read)
	}
	f.cache.noteWritten(written)
	return int64(n), err
}
