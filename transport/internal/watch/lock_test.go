package watch_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

// wantBusy takes a refusal of either the Connect or the Lock.
func wantBusy(t *testing.T, e Endpoint, config Config, lock Op) {
	t.Helper()
	d := drive(t, e, config)
	defer func() { Check(d.Close()) }()
	d.Submit(Op{Kind: Connect, Side: Destination})
	d.Until("an outcome", func() bool { return len(d.Events) > 0 })
	c := d.Events[0]
	if d.Events = nil; c.Event == Connected {
		c = d.Try(lock)
	}
	if !errors.Is(c.Err, ErrBusy) {
		t.Errorf("%s is not busy: %v", e, c.Err)
	}
}

func TestAJobOnAFileKeepsOutEveryOtherSpelling(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		d, _ := writing(t, e, Config{})
		if sight := answer(t, d, lockOp(0, diskBytes)).Sight; sight == nil || sight.Writer != "" {
			t.Errorf("under the lock: %+v", sight)
		}
		WantError(t, d.Lose(Drop, Destination), nil, "")
		d.Connect(Destination)
		for _, other := range spellings(path) {
			wantBusy(t, other, Config{}, lockOp(0, diskBytes))
		}
		WantError(t, d.Lose(Release, Destination), nil, "")
		next, _ := writing(t, viaNbdkit(path), Config{})
		next.Do(lockOp(0, diskBytes))
	}, everySpelling...)
}

func TestACommandDoesNotComeBackToAFileThatWasTakenMeanwhile(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		path := rawFile(t)
		d, _ := writing(t, viaNbdkit(path), Config{Engine: engine})
		d.Do(lockOp(0, diskBytes))
		WantError(t, d.Lose(Drop, Destination), nil, "")
		other, _ := writing(t, At(path), Config{})
		other.Do(lockOp(MiB, MiB))
		WantError(t, d.Lose(Connect, Destination), ErrBusy, "another process is using")
	})
}

func TestOnlyAStrangersQEMUIsADestinationsWriter(t *testing.T) {
	t.Parallel()
	path := rawFile(t)
	var shards []*Caller
	for i, e := range []Endpoint{viaQEMU("raw", path), viaQEMU("raw", path)} {
		d, info := writing(t, e, Config{SharedDestination: true})
		if sight := answer(t, d, lockOp(int64(i)*MiB, MiB)).Sight; info.Writer != "" || sight.Writer != "" {
			t.Errorf("shard %d sees %q and %q", i, info.Writer, sight.Writer)
		}
		shards = append(shards, d)
	}
	if glance(t, At(path), Source, Config{}).Writer == "" {
		t.Error("a source does not see the shards' helpers")
	}
	glance(t, At(Activate(t, "unix", "qemu-nbd", "-t", "-f", "raw", path)), Source, Config{})
	for _, d := range shards {
		if got := answer(t, d, statOp).Sight.Writer; got != "QEMU has it open for writing" {
			t.Errorf("the writer is %q", got)
		}
	}
}

func TestAnExportStaysLockedThroughAnOutageUntilItsRelease(t *testing.T) {
	t.Parallel()
	uri := Activate(t, "127.0.0.1", "nbdkit", OneThread, "memory", "4M")
	for _, e := range []Endpoint{At(uri), onFarHost(uri)} {
		config := Config{StateDir: t.TempDir() + "/nbdcpy"}
		Check(os.MkdirAll(config.StateDir+"/locks", 0o700))
		Check(os.WriteFile(config.StateDir+"/locks/stale", nil, 0o600))
		d, info := writing(t, e, config)
		if info.Identity.Basis != ByAddress || info.Identity != identityOf(t, At(strings.Replace(uri, "127.0.0.1", "LocalHost", 1))) {
			t.Errorf("%+v", info.Identity)
		}
		Must(os.Stat(fmt.Sprintf("%s/locks/%.16x", config.StateDir, sha256.Sum256([]byte(info.Identity.Name)))))
		WantError(t, d.Lose(Drop, Destination), nil, "")
		WantError(t, drive(t, At(uri), config).Lose(Connect, Destination), ErrBusy, "the destination "+At(uri).String()+" is in use by another process")
		glance(t, At(uri), Destination, config)
		Check(d.Close())
		if left := Must(os.ReadDir(config.StateDir + "/locks")); len(left) > 0 {
			t.Errorf("%v are left", left)
		}
	}
}

func TestShardsOfAnExportLockTheirOwnRanges(t *testing.T) {
	t.Parallel()
	e, state := At(Activate(t, "unix", "nbdkit", OneThread, "memory", "4M")), t.TempDir()
	shard := func(offset int64) Config { return Config{StateDir: state, SharedDestination: true, Reserved: &offset} }
	first, _ := writing(t, e, shard(0))
	first.Do(lockOp(0, MiB))
	second, _ := writing(t, e, shard(MiB))
	WantError(t, second.Try(lockOp(MiB-1, MiB)).Err, ErrBusy, "")
	WantError(t, drive(t, e, shard(5)).Lose(Connect, Destination), ErrBusy, "")
	WantError(t, first.Lose(Release, Destination), nil, "")
	second.Do(lockOp(0, 2*MiB))
}

func TestAnExportThatCannotBeLockedIsOpenedAndSaysSo(t *testing.T) {
	t.Parallel()
	_, info := writing(t, At(Activate(t, "unix", "nbdkit", "memory", "4M")), Config{StateDir: FileWith(t, nil)})
	if !strings.Contains(info.Custody.Trouble, "cannot lock") {
		t.Errorf("%+v", info.Custody)
	}
}
