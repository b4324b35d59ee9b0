package file_test

import (
	"os"
	"strings"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func wantWriter(t *testing.T, path, want string) {
	t.Helper()
	d := DriveBoth(t, EngineAuto, path)
	if got := d.Connect(Source).Writer; got != want {
		t.Errorf("the writer of %s is %q, want %q", path, got, want)
	}
	Check(d.Close())
}

func TestQEMUIsSeenOnlyWhenItMayWrite(t *testing.T) {
	t.Parallel()
	for flag, want := range map[string]string{"--read-only": "", "--cache=writeback": "QEMU has it open for writing"} {
		path := FileWith(t, make([]byte, MiB))
		DriveBoth(t, EngineAuto, Activate(t, "unix", "qemu-nbd", "-t", "-f", "raw", flag, path)).Connect(Source)
		wantWriter(t, path, want)
	}
}

func TestOurOwnLockIsNotTakenForQEMUs(t *testing.T) {
	t.Parallel()
	path := FileWith(t, make([]byte, MiB))
	d := Drive(t, Config{ReadOnlyDestination: true, Endpoints: [2]Endpoint{Destination: At(path)}})
	d.Connect(Destination)
	d.Do(lockOp(0, MiB))
	wantWriter(t, path, "")
}

func TestAMountIsSeenFromEveryDiskBelowItWhileItMayWrite(t *testing.T) {
	t.Parallel()
	image := FileWith(t, make([]byte, 16*MiB))
	whole := LoopDevice(t, image, "--partscan")
	Run(t, "addpart", whole, "1", "2048", "16384")
	Run(t, "addpart", whole, "2", "18432", "2048")
	// Where /dev is not the kernel's own, as in a container, no nodes appear there.
	node := func(suffix string) string {
		number := Must(os.ReadFile("/sys/class/block/" + strings.TrimPrefix(whole, "/dev/") + suffix + "/dev"))
		major, minor, _ := strings.Cut(strings.TrimSpace(string(number)), ":")
		path := t.TempDir() + "/" + suffix
		Run(t, "mknod", path, "b", major, minor)
		return path
	}
	partition, sibling, dir := node("p1"), node("p2"), t.TempDir()+"/a b"
	Check(os.Mkdir(dir, 0o700))
	Run(t, "mkfs.ext4", "-q", partition)
	Run(t, "mount", "-o", "ro", partition, dir)
	t.Cleanup(func() { Run(t, "umount", "--lazy", dir) })
	for _, want := range []string{"", "it is mounted for writing at " + dir} {
		for _, disk := range []string{partition, whole, image} {
			wantWriter(t, disk, want)
		}
		wantWriter(t, sibling, "")
		Run(t, "mount", "-o", "remount,rw", dir)
	}
	Check(os.WriteFile(dir+"/file", nil, 0o600))
	wantWriter(t, dir+"/file", "")
}
