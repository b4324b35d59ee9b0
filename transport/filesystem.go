package transport

import "golang.org/x/sys/unix"

// filesystem is the type that statfs reports, or zero where it fails.
type filesystem uint32

// Types that package unix has no name for.
const (
	gpfsMagic     = 0x47504653
	lustreMagic   = 0x0bd00bd0
	beegfsMagic   = 0x19830326
	orangefsMagic = 0x20030528
	vboxsfMagic   = 0x786f4256
)

func filesystemOf(fd int) filesystem {
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil {
		return 0
	}
	return filesystem(fs.Type)
}

// remote reports whether another machine or process stores the files. It then
// sets their times, and may have its say about a write only at a close.
func (fs filesystem) remote() bool {
	switch fs {
	case unix.NFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.AFS_SUPER_MAGIC, unix.AFS_FS_MAGIC, unix.CODA_SUPER_MAGIC,
		gpfsMagic, lustreMagic, beegfsMagic, orangefsMagic:
		return true
	}
	return fs.remoteWithoutInodes()
}

func (fs filesystem) remoteWithoutInodes() bool {
	switch fs {
	case unix.FUSE_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.V9FS_MAGIC, vboxsfMagic:
		return true
	}
	return false
}

// keepsInodes reports whether a file has the same number after the next mount.
func (fs filesystem) keepsInodes() bool {
	return !fs.remoteWithoutInodes() && fs != unix.MSDOS_SUPER_MAGIC && fs != unix.EXFAT_SUPER_MAGIC
}
