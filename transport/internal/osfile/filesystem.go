package osfile

import "golang.org/x/sys/unix"

// Filesystem is the type that statfs reports, or zero where it fails.
type Filesystem uint32

// Types that package unix has no name for.
const (
	gpfsMagic     = 0x47504653
	lustreMagic   = 0x0bd00bd0
	beegfsMagic   = 0x19830326
	orangefsMagic = 0x20030528
	zfsMagic      = 0x2fc12fc1
	vboxsfMagic   = 0x786f4256
)

// FilesystemOf returns the one that holds what fd has open.
func FilesystemOf(fd int) Filesystem {
	var fs unix.Statfs_t
	if unix.Fstatfs(fd, &fs) != nil {
		return 0
	}
	return Filesystem(fs.Type)
}

// OneSyncTells reports whether a sync of any descriptor of a file is known to
// report every write that was lost.
func (fs Filesystem) OneSyncTells() bool {
	switch fs {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, zfsMagic:
		return true
	}
	return false
}

// Remote reports whether another machine or process stores the files, and
// so sets their times.
func (fs Filesystem) Remote() bool {
	switch fs {
	case unix.NFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.AFS_SUPER_MAGIC, unix.AFS_FS_MAGIC, unix.CODA_SUPER_MAGIC,
		gpfsMagic, lustreMagic, beegfsMagic, orangefsMagic:
		return true
	}
	return fs.remoteWithoutInodes()
}

func (fs Filesystem) remoteWithoutInodes() bool {
	switch fs {
	case unix.FUSE_SUPER_MAGIC, unix.SMB_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.V9FS_MAGIC, vboxsfMagic:
		return true
	}
	return false
}

// KeepsInodes reports whether a file has the same number after the next mount.
func (fs Filesystem) KeepsInodes() bool {
	return !fs.remoteWithoutInodes() && fs != unix.MSDOS_SUPER_MAGIC && fs != unix.EXFAT_SUPER_MAGIC
}
