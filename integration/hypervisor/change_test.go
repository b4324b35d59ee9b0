package hypervisor

import (
	"io/fs"
	"regexp"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/transport"
)

// bitmapOf returns the arguments that name the job's bitmap of a drive.
func (j *job) bitmapOf(drive string) Args {
	return Args{"node": drive, "name": regexp.MustCompile(`nbdcpy-[^"]*-since-\d+-` + drive).FindString(j.qemu.Do("query-named-block-nodes", nil))}
}

func (j *job) nodeOf(drive string) string {
	var drives []struct {
		Device   string
		Inserted struct {
			Name string `json:"node-name"`
		}
	}
	j.Must(j.qemu.Try("query-block", nil, &drives))
	for _, d := range drives {
		if d.Device == drive {
			return d.Inserted.Name
		}
	}
	return ""
}

func TestABitmapThatMayHaveMissedAChangeIsNotOffered(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change func(j *job, data string)
		why    string
	}{
		"removed":  {func(j *job, _ string) { j.qemu.Do("block-dirty-bitmap-remove", j.bitmapOf("data")) }, "gone"},
		"disabled": {func(j *job, _ string) { j.qemu.Do("block-dirty-bitmap-disable", j.bitmapOf("data")) }, "disabled"},
		"resized":  {func(j *job, _ string) { j.qemu.Do("block_resize", Args{"device": "data", "size": 2 * diskBytes}) }, "size"},
		"snapshot": {func(j *job, _ string) {
			j.qemu.Do("blockdev-snapshot-sync", Args{"device": "data", "snapshot-file": j.Path(".qcow2")})
		}, "snapshot"},
		"restart": {func(j *job, data string) {
			life := j.describe().Life
			j.qemu.Kill()
			j.Poke(data, 3*MiB, []byte("written while QEMU was away"))
			if j.qemu.Start(); life == "" || j.describe().Life == life {
				j.Errorf("both lives are %q", life)
			}
		}, "restart"},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			j, _, data := twoDisks(b, testbed.Deaf)
			j.pass(instant)
			c.change(j, data)
			if changed, err := j.Changed(ctx, 1); err != nil || len(changed) > 1 {
				b.Errorf("the changes are %v: %v", changed, err)
			}
			pass := j.begin(instant)
			if d := pass.Disks[1]; d.Bitmap != "" || !strings.Contains(d.Unknown, c.why) {
				b.Fatalf("got %+v", d)
			}
			j.finish(pass)
			j.qemu.Write("data", 1, MiB, 4*KiB)
			if bytes := j.pass(instant); bytes != 64*KiB {
				b.Errorf("the pass after it has %d bytes", bytes)
			}
			j.leavesNothing()
		})
	}
}

func TestADiskThatIsSwappedAndComesBackIsReadWhole(t *testing.T) {
	b := testbed.Parallel(t)
	one, other := b.Dense(diskBytes), b.Dense(diskBytes)
	j := newJob(b, b.QEMU(strings.Fields("-S -blockdev node-name=one,driver=file,filename="+one+" -blockdev node-name=other,driver=file,filename="+other+" -device ide-hd,id=d,drive=one")))
	swap := func(node string) { j.qemu.Do("qom-set", Args{"path": "d", "property": "drive", "value": node}) }
	j.pass(live)
	swap("other")
	pass := j.begin(live)
	j.read(pass)
	swap("one")
	j.isLost(pass.Number, "replaced")
	j.pass(live)
	b.Same(one, j.copies["d"])
}

func TestARestartLosesThePass(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	pass := j.begin(instant)
	j.qemu.Kill()
	_, err := j.Find(ctx, 1)
	j.fails(err, fs.ErrNotExist, "no QEMU listens")
	j.qemu.Start()
	j.isLost(1, "restarted")
	if j.Must(j.End(ctx, 1, false)); testbed.Exists(socketFolder(pass)) {
		t.Error("the socket's folder is left")
	}
}

func TestQEMUDoesNotGoBackToASnapshotBehindABitmap(t *testing.T) {
	b := testbed.Parallel(t)
	j := newJob(b, b.QEMU(testbed.Drive("d", "qcow2", qcow2(b, b.Bootable(b.Dense(diskBytes), testbed.Deaf)))))
	j.qemu.Do("human-monitor-command", Args{"command-line": "savevm old"})
	j.pass(live)
	if said := j.qemu.Do("human-monitor-command", Args{"command-line": "loadvm old"}); !strings.Contains(said, "dirty bitmaps") {
		t.Fatalf("QEMU said %s", said)
	}
}

func TestNoSnapshotIsTakenDuringAnInstant(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	beneath := j.nodeOf("data")
	j.begin(instant)
	for _, node := range []string{"data", beneath} {
		j.fails(j.qemu.Try("blockdev-snapshot-sync", Args{"device": node, "node-name": node, "snapshot-node-name": "layer", "snapshot-file": j.Path(".qcow2")}, nil), nil, "busy.*nbdcpy")
	}
}

func TestSomebodyElsesServerIsLeftAlone(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	socket := j.startServer()
	_, err := j.Begin(ctx, j.next(instant))
	j.fails(err, transport.ErrBusy, "somebody else's NBD server")
	j.Must(j.Remove(ctx))
	j.qemu.Do("block-export-add", Args{"type": "nbd", "id": "theirs", "name": "theirs", "node-name": j.nodeOf("data")})
	j.Tool("nbdinfo", "--size", "nbd+unix:///theirs?socket="+socket)
	j.qemu.Do("nbd-server-stop", nil)

	pass := j.begin(live)
	j.qemu.Do("nbd-server-stop", nil)
	j.startServer()
	j.isLost(pass.Number, "export")
	j.Must(j.End(ctx, pass.Number, false))
	j.qemu.Do("nbd-server-stop", nil)
}

func TestSomebodyElsesExportOnOurServerIsLeftAlone(t *testing.T) {
	j, _, _ := twoDisks(testbed.Parallel(t), testbed.Deaf)
	j.begin(live)
	j.qemu.Do("block-export-add", Args{"type": "nbd", "id": "theirs", "node-name": j.nodeOf("data")})
	j.fails(j.End(ctx, 1, true), transport.ErrBusy, "theirs")
	j.qemu.Do("block-export-del", Args{"id": "theirs"})
	j.leavesNothing()
}

func TestSomebodyElsesBackupAndBitmapAreLeftAlone(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	theirs := Args{"node": "data", "name": "theirs"}
	j.qemu.Do("block-dirty-bitmap-add", theirs)
	j.pass(instant)
	j.qemu.Do("blockdev-add", Args{"driver": "file", "node-name": "target", "filename": j.Blank(diskBytes)})
	j.qemu.Do("blockdev-backup", Args{"job-id": "nightly", "device": "data", "target": "target", "sync": "none"})
	j.qemu.Write("data", 1, MiB, 4*KiB)
	_, err := j.Begin(ctx, j.next(live))
	j.fails(err, transport.ErrBusy, "backup job nightly")
	j.qemu.Do("job-cancel", Args{"id": "nightly"})
	j.Until("the backup to end", func() bool { return j.qemu.Do("query-jobs", nil) == "[]" })
	if bytes := j.pass(instant); bytes != 64*KiB {
		t.Errorf("the pass has %d bytes", bytes)
	}
	j.Same(data, j.copies["data"])
	j.leavesNothing()
	j.qemu.Do("block-dirty-bitmap-remove", theirs)
}

func TestTwoJobsTakeTurns(t *testing.T) {
	j, _, data := twoDisks(testbed.Parallel(t), testbed.Deaf)
	other := newJob(j.Bed, j.qemu)
	pass := j.begin(instant)
	_, err := other.Begin(ctx, other.next(instant))
	j.fails(err, transport.ErrBusy, "NBD server")
	j.finish(pass)
	j.qemu.Write("data", 1, MiB, 4*KiB)
	other.pass(instant)
	j.Must(other.Remove(ctx))
	if bytes := j.pass(instant); bytes != 64*KiB {
		t.Errorf("the pass has %d bytes", bytes)
	}
	j.Same(data, j.copies["data"])
}
