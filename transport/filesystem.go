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
	zfsMagic      = 0x2fc12fc1
	vboxsfMagic   = 0x786f4256
)

func filesystemOf(fd int) filesystem {
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil {
		return 0
	}
	return filesystem(fs.Type)
}

// oneSyncTells reports whether a sync of any descriptor of a file is known to
// report every write that was lost.
func (fs filesystem) oneSyncTells() bool {
	switch fs {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, zfsMagic:
		return true
	}
	return false
}

// remote reports whether another machine or process stores the files, and
// so sets their times.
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
