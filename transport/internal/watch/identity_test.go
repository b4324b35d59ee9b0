package watch_test

import (
	"os"
	"strings"
	"testing"
	"time"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func identityOf(t *testing.T, e Endpoint) Identity { return glance(t, e, Source, Config{}).Identity }

func TestEverySpellingOfAFileHasOneIdentity(t *testing.T) {
	t.Parallel()
	path := qcow2File(t)
	want := identityOf(t, At(path))
	if want.Basis != ByInode || want.Host != ThisHost() || want == identityOf(t, At(qcow2File(t))) {
		t.Fatalf("%+v", want)
	}
	Check(os.Link(path, path+".link"))
	all := spellings(path)
	all["link"] = At(path + ".link")
	for name, e := range all {
		for _, side := range []Side{Source, Destination} {
			if info := glance(t, e, side, Config{}); info.Identity != want || (info.Custody == nil) != (side == Source) || e.IsCommand() && info.ID != "" {
				t.Errorf("%s as the %s: %+v, want %+v", name, side, info, want)
			}
		}
	}
	Check(os.Truncate(path, diskBytes))
	if got := identityOf(t, At(LoopDevice(t, path))); got != want {
		t.Errorf("a loop device: %+v, want %+v", got, want)
	}
}

func TestAnIdentityOutlastsAMountFromAnotherDevice(t *testing.T) {
	t.Parallel()
	for mkfs, options := range map[string]string{"mkfs.ext4": "ro,noload", "mkfs.xfs": "ro,norecovery,nouuid"} {
		dir, device := Mounted(t, mkfs, "-q")
		Check(os.WriteFile(dir+"/disk", []byte("old"), 0o600))
		Run(t, "mount", "-o", "remount,ro", dir)
		other := t.TempDir()
		Run(t, "mount", "-o", options, LoopDevice(t, device, "--read-only"), other)
		t.Cleanup(func() { Run(t, "umount", "--lazy", other) })
		d := drive(t, At(other+"/disk"), Config{})
		before, after := identityOf(t, At(dir+"/disk")), d.Connect(Source).Identity
		if named := answer(t, d, Op{Kind: Stat}).Sight.Identity; after != before || named != before || strings.HasPrefix(before.Name, "type") {
			t.Errorf("%s: %+v became %+v, and by name %+v", mkfs, before, after, named)
		}
	}
}

func TestAFileOnFUSEGoesByItsPath(t *testing.T) {
	t.Parallel()
	dir := SSHFS(t, t.TempDir())
	Check(os.WriteFile(dir+"/disk", []byte("old"), 0o600))
	if got, want := identityOf(t, At(dir+"/../"+dir[strings.LastIndex(dir, "/"):]+"/disk")), (Identity{Basis: ByPath, Host: ThisHost(), Name: dir + "/disk"}); got != want {
		t.Errorf("%+v, want %+v", got, want)
	}
}

func TestOnlyADestinationDeviceWithALastingIDHasAStamp(t *testing.T) {
	t.Parallel()
	path := rawFile(t)
	whole, part := At(LoopDevice(t, path)), At(LoopDevice(t, path, "--offset=4096"))
	if got, want := glance(t, whole, Destination, Config{}).Stamp, (Stamp{ID: glance(t, At(path), Source, Config{}).Stamp.ID}); got != want {
		t.Errorf("%+v, want %+v", got, want)
	}
	if info := glance(t, part, Destination, Config{}); info.Stamp != (Stamp{}) || info.Identity.Basis != ByDevice {
		t.Errorf("%+v", info)
	}
}

func TestACommandIsNotKnownByItsScriptOrItsLog(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	Check(os.WriteFile(dir+"/settings", []byte("a = b\n"), 0o600))
	script := `exec 5<"$0/settings" 6>>"$0/log" 7<>"$0/pid" 8</bin/sh; exec nbdkit "$@"`
	if got := identityOf(t, At("[", "sh", "-c", script, dir, "memory", "1M", "]")); got != (Identity{}) {
		t.Errorf("without a file: %+v", got)
	}
	path := rawFile(t)
	if got := identityOf(t, At("[", "sh", "-c", script, dir, "--filter=offset", "file", path, "offset=512", "]")); got != identityOf(t, At(path)) {
		t.Errorf("with one: %+v", got)
	}
	if _, info := writing(t, At("[", "nbdkit", "--filter=cow", "file", path, "]"), Config{}); info.Identity != (Identity{}) {
		t.Errorf("a destination that only reads its file: %+v", info.Identity)
	}
}

func TestASightTellsWhereTheNameLeadsNow(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		d, info := writing(t, e, Config{})
		if got := answer(t, d, statOp).Sight.Identity; got != info.Identity {
			t.Errorf("at first: %+v, want %+v", got, info.Identity)
		}
		replace(path)
		if c := answer(t, d, statOp); c.Sight.Identity != identityOf(t, At(path)) || c.Stamp.ID == info.Stamp.ID {
			t.Errorf("replaced: %+v %+v", c.Sight, c.Stamp)
		}
		Check(os.Remove(path))
		if got := answer(t, d, statOp).Sight.Identity; got != (Identity{}) {
			t.Errorf("removed: %+v", got)
		}
	}, everySpelling...)
}

func TestAHelpersFileIsStampedOnceTheHelperHasEnded(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		Run(t, "qemu-img", "bitmap", "--add", path, "stored-at-the-end")
		before := glance(t, At(path), Source, Config{}).Stamp
		d, info := writing(t, e, Config{})
		if strings.Contains(e.String(), "qemu-nbd") {
			before = Stamp{ID: before.ID}
		}
		d.Do(WriteOp(65536, Noise(1, 4096)))
		d.Do(FlushOp)
		if during := *answer(t, d, statOp).Stamp; info.Stamp != before || during != (Stamp{ID: before.ID}) {
			t.Errorf("%+v and then %+v, of %+v", info.Stamp, during, before)
		}
		d.Submit(Op{Kind: Release, Side: Destination})
		if got, want := d.Next(Lost).Stamp, glance(t, At(path), Source, Config{}).Stamp; got == nil || *got != want {
			t.Errorf("%+v at parting, want %+v", got, want)
		}
	}, "image", "nbdkit", "qemu-nbd", "far image")
}

func TestASourceCommandsStampCountsItsBackingFile(t *testing.T) {
	t.Parallel()
	base := qcow2File(t)
	top := qcow2File(t, "-F", "qcow2", "-b", base)
	d := drive(t, viaQEMU("qcow2", top, "-r"), Config{})
	want := glance(t, At(top), Source, Config{}).Stamp
	if got := d.Connect(Source).Stamp; got != want {
		t.Errorf("%+v, want %+v", got, want)
	}
	want.Modified += 1e9
	Check(os.Chtimes(base, time.Time{}, time.Unix(0, want.Modified)))
	if got := *answer(t, d, Op{Kind: Stat}).Stamp; got != want {
		t.Errorf("%+v, want %+v", got, want)
	}
}

func TestWhatAResizeCreatesIsKnownAndLocked(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		Check(os.Remove(path))
		d, info := writing(t, e, Config{})
		if c := answer(t, d, statOp); info.Identity != (Identity{}) || info.Custody != nil || *c.Stamp != (Stamp{}) {
			t.Errorf("while missing: %+v", info)
		}
		d.Do(lockOp(0, diskBytes))
		d.Do(Op{Kind: Resize, Side: Destination, Length: diskBytes})
		c, want := answer(t, d, recordOp(Tenure{End: 1, Owner: "a"})), glance(t, At(path), Source, Config{})
		if c.Stamp.ID != want.Stamp.ID || c.Sight.Identity != want.Identity || len(c.Sight.Custody.Tenures) != 1 {
			t.Errorf("%+v %+v, want %+v", c.Stamp, c.Sight, want)
		}
		wantBusy(t, viaNbdkit(path), Config{}, lockOp(4096, 4096))
	}, "file", "image", "far image")
}

func TestAPartitionGoesByItsDiskAndItsStart(t *testing.T) {
	t.Parallel()
	path := rawFile(t)
	whole, node := LoopDevice(t, path, "--partscan"), t.TempDir()+"/p1"
	Run(t, "addpart", whole, "1", "2048", "2048")
	number := Must(os.ReadFile("/sys/class/block/" + strings.TrimPrefix(whole, "/dev/") + "p1/dev"))
	major, minor, _ := strings.Cut(strings.TrimSpace(string(number)), ":")
	Run(t, "mknod", node, "b", major, minor)
	want := Identity{Basis: ByDevice, Host: ThisHost(), Name: identityOf(t, At(path)).Name + "+2048"}
	if info := glance(t, At(node), Destination, Config{}); info.Identity != want || info.Stamp.ID == "" {
		t.Errorf("%+v, want %+v", info, want)
	}
}
