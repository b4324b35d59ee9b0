package testbed

import "os"

// SSHFS mounts a folder through a local sftp-server, and returns the mount point. Options are sshfs's.
func (b *Bed) SSHFS(far string, options ...string) string {
	b.Helper()
	dir, ssh := b.Path(".mnt"), b.File(".sh", "exec /usr/lib/openssh/sftp-server\n")
	b.Must(os.Mkdir(dir, 0o700))
	daemon := b.Launch(b.Command("sshfs", append([]string{"-f", "-o", "ssh_command=sh " + ssh, "local:" + far, dir}, options...)...))
	daemon.Until("sshfs to mount", func() bool { return b.Command("mountpoint", "-q", dir).Run() == nil })
	b.Cleanup(func() { b.AsRoot("umount", "--lazy", dir) })
	return dir
}
