package watch_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

var someTenure = Tenure{Start: 1, End: 9, Number: 3, Owner: "job", Clients: true, DiskSize: 9, Host: "h", Folder: "/not\xffutf8", Label: "a to b"}

func wantTenures(t *testing.T, c *Custody, want ...Tenure) {
	t.Helper()
	if c == nil || c.Trouble != "" || !slices.Equal(c.Tenures, want) {
		t.Fatalf("got %+v, want %+v", c, want)
	}
}

func TestAFileCarriesItsTenuresToEveryUserButNotIntoACopy(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		d, _ := writing(t, e, Config{})
		before := Must(os.Stat(path)).ModTime()
		wantTenures(t, answer(t, d, recordOp(someTenure)).Sight.Custody, someTenure)
		if !Must(os.Stat(path)).ModTime().Equal(before) {
			t.Error("the time has moved")
		}
		Check(d.Close())
		custody := glance(t, e, Destination, Config{}).Custody
		wantTenures(t, custody, someTenure)
		Run(t, "cp", "-a", path, path+".copy")
		wantTenures(t, glance(t, At(path+".copy"), Destination, Config{}).Custody)
		Run(t, custody.Erase...)
		wantTenures(t, glance(t, At(path), Destination, Config{}).Custody)
	}, everySpelling...)
}

func TestALoopDeviceSharesItsFilesTenures(t *testing.T) {
	t.Parallel()
	path := rawFile(t)
	d, _ := writing(t, At(LoopDevice(t, path)), Config{})
	d.Do(recordOp(someTenure))
	wantTenures(t, glance(t, At(path), Destination, Config{}).Custody, someTenure)
}

func TestADevicesTenuresAreKeptForAllUsers(t *testing.T) {
	t.Parallel()
	e := At(LoopDevice(t, rawFile(t), "--offset=4096"))
	d, _ := writing(t, e, Config{})
	defer Run(t, answer(t, d, recordOp(someTenure)).Sight.Custody.Erase...)
	wantTenures(t, glance(t, e, Destination, Config{}).Custody, someTenure)
}

func TestTheStateFolderRemembersWhatCannotCarryItsTenures(t *testing.T) {
	t.Parallel()
	onFUSE, uri := SSHFS(t, t.TempDir())+"/disk", Activate(t, "unix", "nbdkit", OneThread, "memory", "4M")
	Check(os.WriteFile(onFUSE, nil, 0o600))
	for _, e := range []Endpoint{At(onFUSE), At(uri), onFarHost(uri)} {
		config := Config{StateDir: t.TempDir() + "/nbdcpy", ReadOnlyDestination: true}
		reader, _ := writing(t, e, config)
		reader.Do(lockOp(0, 1))
		WantError(t, reader.Try(recordOp(someTenure)).Err, syscall.EPERM, "")
		Check(reader.Close())
		_, err := os.Stat(config.StateDir)
		WantError(t, err, syscall.ENOENT, "")

		config.ReadOnlyDestination = false
		d, _ := writing(t, e, config)
		WantError(t, d.Try(Op{Kind: Record, Side: Destination}).Err, syscall.EINVAL, "")
		d.Do(recordOp(someTenure))
		wantTenures(t, glance(t, e, Destination, config).Custody, someTenure)
	}
}

func TestShardsThatRecordAtOnceAreAllRemembered(t *testing.T) {
	t.Parallel()
	const shards, each = 8, 8
	for _, e := range []Endpoint{At(rawFile(t)), At(Activate(t, "unix", "nbdkit", OneThread, "memory", "4M"))} {
		config := Config{StateDir: t.TempDir(), SharedDestination: true}
		var all sync.WaitGroup
		for shard := range int64(shards) {
			all.Go(func() {
				d, _ := writing(t, e, config)
				defer func() { Check(d.Close()) }()
				for at := shard * each; at < (shard+1)*each; at++ {
					d.Do(recordOp(Tenure{Start: at, End: at + 1, Owner: fmt.Sprintf("%x", Noise(byte(at), 8)), Label: strings.Repeat("a to b ", 20)}))
				}
			})
		}
		all.Wait()
		if got := glance(t, e, Destination, config).Custody; len(got.Tenures) != shards*each {
			t.Errorf("%s has %d tenures (%s)", e, len(got.Tenures), got.Trouble)
		}
	}
}

func TestAMalformedRecordIsTroubleUntilItIsReplaced(t *testing.T) {
	t.Parallel()
	path := rawFile(t)
	Check(syscall.Setxattr(path, "user.nbdcpy.tenures", []byte("\x01junk"), 0))
	d, info := writing(t, At(path), Config{})
	if !strings.Contains(info.Custody.Trouble, "malformed") || info.Custody.Erase == nil {
		t.Errorf("%+v", info.Custody)
	}
	wantTenures(t, answer(t, d, recordOp(someTenure)).Sight.Custody, someTenure)
}
