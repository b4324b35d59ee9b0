package testbed

import (
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// AsRoot runs a Tool with the right to mount, through sudo if need be. Without
// that right, as in an unprivileged container, the test is skipped.
func (b *Bed) AsRoot(program string, args ...string) string {
	b.Helper()
	if permitted, err := unix.PrctlRetInt(unix.PR_CAPBSET_READ, unix.CAP_SYS_ADMIN, 0, 0, 0); err != nil || permitted == 0 {
		b.Skipf("%s needs CAP_SYS_ADMIN", program)
	}
	if os.Geteuid() == 0 {
		return b.Tool(program, args...)
	}
	if b.Command("sudo", "-n", "true").Run() != nil {
		b.Skipf("%s needs root, or sudo without a password", program)
	}
	return b.Tool("sudo", append([]string{"-n", program}, args...)...)
}

// Loop attaches an image to a loop device, and returns the device. Args are
// losetup's, such as "--sector-size=4096".
func (b *Bed) Loop(image string, args ...string) string {
	b.Helper()
	device := strings.TrimSpace(b.AsRoot("losetup", append([]string{"--find", "--show", image}, args...)...))
	b.Cleanup(func() { b.AsRoot("losetup", "--detach", device) })
	if os.Geteuid() != 0 {
		b.AsRoot("chown", strconv.Itoa(os.Geteuid()), device)
		b.Cleanup(func() { b.AsRoot("chown", "0", device) })
	}
	return device
}

// Mount mounts a filesystem on a new folder, and returns the folder. Args are
// mount's, up to the mount point: "-t", "tmpfs", "-o", "size=8M", "tmpfs".
func (b *Bed) Mount(args ...string) string {
	b.Helper()
	dir := b.Path(".mnt")
	b.Must(os.Mkdir(dir, 0o700))
	b.AsRoot("mount", append(args, dir)...)
	b.Cleanup(func() { b.AsRoot("umount", "--lazy", dir) })
	b.AsRoot("chown", strconv.Itoa(os.Geteuid()), dir)
	return dir
}
