package transport

import (
	"os"
	"strings"
	"testing"
)

func wantWriter(t *testing.T, path, want string) {
	t.Helper()
	d := driveBoth(t, engineAuto, path)
	if got := d.connect(Source).Writer; got != want {
		t.Errorf("the writer of %s is %q, want %q", path, got, want)
	}
	check(d.Close())
}

func TestQEMUIsSeenOnlyWhenItMayWrite(t *testing.T) {
	t.Parallel()
	for flag, want := range map[string]string{"--read-only": "", "--cache=writeback": "QEMU has it open for writing"} {
		path := fileWith(t, make([]byte, mib))
		driveBoth(t, engineAuto, activate(t, "unix", "qemu-nbd", "-t", "-f", "raw", flag, path)).connect(Source)
		wantWriter(t, path, want)
	}
}

func TestOurOwnLockIsNotTakenForQEMUs(t *testing.T) {
	t.Parallel()
	path := fileWith(t, make([]byte, mib))
	d := drive(t, Config{ReadOnlyDestination: true, Endpoints: [2]Endpoint{Destination: at(path)}})
	d.connect(Destination)
	d.do(lockOp(0, mib))
	wantWriter(t, path, "")
}

func TestAMountIsSeenFromEveryDiskBelowItWhileItMayWrite(t *testing.T) {
	t.Parallel()
	image := fileWith(t, make([]byte, 16*mib))
	whole := loopDevice(t, image, "--partscan")
	run(t, "addpart", whole, "1", "2048", "16384")
	run(t, "addpart", whole, "2", "18432", "2048")
	// Where /dev is not the kernel's own, as in a container, no nodes appear there.
	node := func(suffix string) string {
		number := must(os.ReadFile("/sys/class/block/" + strings.TrimPrefix(whole, "/dev/") + suffix + "/dev"))
		major, minor, _ := strings.Cut(strings.TrimSpace(string(number)), ":")
		path := t.TempDir() + "/" + suffix
		run(t, "mknod", path, "b", major, minor)
		return path
	}
	partition, sibling, dir := node("p1"), node("p2"), t.TempDir()+"/a b"
	check(os.Mkdir(dir, 0o700))
	run(t, "mkfs.ext4", "-q", partition)
	run(t, "mount", "-o", "ro", partition, dir)
	t.Cleanup(func() { run(t, "umount", "--lazy", dir) })
	for _, want := range []string{"", "it is mounted for writing at " + dir} {
		for _, disk := range []string{partition, whole, image} {
			wantWriter(t, disk, want)
		}
		wantWriter(t, sibling, "")
		run(t, "mount", "-o", "remount,rw", dir)
	}
	check(os.WriteFile(dir+"/file", nil, 0o600))
	wantWriter(t, dir+"/file", "")
}
