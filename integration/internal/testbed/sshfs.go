package testbed

import "os"

// SSHFS mounts a folder through a local sftp-server, and returns the mount point.
func (b *Bed) SSHFS(far string) string {
	b.Helper()
	dir, ssh := b.Path(".mnt"), b.File(".sh", "exec /usr/lib/openssh/sftp-server\n")
	b.Must(os.Mkdir(dir, 0o700))
	daemon := b.Launch(b.Command("sshfs", "-f", "-o", "ssh_command=sh "+ssh, "local:"+far, dir))
	daemon.Until("sshfs to mount", func() bool { return b.Command("mountpoint", "-q", dir).Run() == nil })
	b.Cleanup(func() { b.AsRoot("umount", "--lazy", dir) })
	return dir
}
