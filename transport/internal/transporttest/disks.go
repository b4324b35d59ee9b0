package transporttest

import (
	"os"
	"os/exec"
	"testing"
)

func needRoot(t *testing.T) {
	if os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("loop devices and mounts need root")
	}
}

func LoopDevice(t *testing.T, path string, flags ...string) string {
	needRoot(t)
	device := Run(t, append([]string{"losetup", "--find", "--show", path}, flags...)...)
	t.Cleanup(func() { Run(t, "losetup", "--detach", device) })
	return device
}

// Mounted makes a filesystem with the given mkfs command, and mounts it.
func Mounted(t *testing.T, mkfs ...string) (dir, device string) {
	needRoot(t)
	image := FileWith(t, nil)
	Check(os.Truncate(image, 320*MiB))
	Run(t, append(mkfs, image)...)
	dir, device = t.TempDir(), LoopDevice(t, image)
	Run(t, "mount", device, dir)
	// A child that is between fork and exec may hold a file there for a moment.
	t.Cleanup(func() { Run(t, "umount", "--lazy", dir) })
	return dir, device
}

// SSHFS mounts a folder through a local sftp-server, and returns the mount point.
func SSHFS(t *testing.T, far string) string {
	needRoot(t)
	dir, ssh := t.TempDir(), t.TempDir()+"/ssh"
	Check(os.WriteFile(ssh, []byte("exec /usr/lib/openssh/sftp-server\n"), 0o600))
	background(t, exec.Command("sshfs", "-f", "-o", "ssh_command=sh "+ssh, "local:"+far, dir))
	Eventually(t, "sshfs mounts", func() bool { return exec.Command("mountpoint", "-q", dir).Run() == nil })
	t.Cleanup(func() { Run(t, "umount", "--lazy", dir) })
	return dir
}
