package watch_test

import (
	"errors"
	"os"
	"syscall"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func wantEnd(t *testing.T, d *Caller, op Op, words string) {
	t.Helper()
	d.Submit(op)
	err := d.Next(Lost).Err
	if WantError(t, err, nil, words); !errors.Is(err, ErrUnusable) || !errors.Is(err, syscall.ESTALE) {
		t.Errorf("%v is not final", err)
	}
}

func TestAFlushIsNotAnsweredForAFileThatIsRemoved(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		d, _ := writing(t, e, Config{})
		Check(os.Remove(path))
		wantEnd(t, d, FlushOp, "was removed")
	}, everySpelling...)
}

func TestAFileThatHasShrunkIsNotGrownAgain(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		d, info := writing(t, e, Config{})
		Check(os.Truncate(path, 4096))
		wantEnd(t, d, WriteOp(info.Size-512, Noise(1, 512)), "has shrunk")
		if size := Must(os.Stat(path)).Size(); size != 4096 {
			t.Errorf("it has %d bytes", size)
		}
	}, everySpelling...)
}

func TestAFileIsKnownToReachAsFarAsItWasWrittenOrResized(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		resize := Op{Kind: Resize, Side: Destination, Length: MiB}
		for _, c := range []struct {
			dir         string
			grow, after Op
		}{
			{t.TempDir(), WriteOp(0, Noise(1, MiB)), WriteOp(MiB, Noise(1, 1))},
			{t.TempDir(), resize, resize},
			{SSHFS(t, t.TempDir()), resize, FlushOp},
		} {
			path := c.dir + "/disk"
			Check(os.WriteFile(path, nil, 0o600))
			d, _ := writing(t, At(path), Config{Engine: engine})
			d.Do(c.grow)
			Check(os.Truncate(path, 10))
			wantEnd(t, d, c.after, "has shrunk from 1048576 to 10 bytes")
		}
	})
}

func TestARecordSpeaksOfTheOpenFileWhateverItsNameLeadsTo(t *testing.T) {
	eachSpelling(t, func(t *testing.T, path string, e Endpoint) {
		d, info := writing(t, e, Config{})
		Check(errors.Join(os.Rename(path, path+".aside"), os.WriteFile(path, nil, 0o600)))
		c := answer(t, d, Op{Kind: Record, Side: Destination, Tenure: &Tenure{End: 1, Owner: "job"}})
		if c.Sight.Identity != info.Identity || c.Stamp.ID != info.Stamp.ID {
			t.Errorf("%+v, %+v in place of %+v", c.Sight.Identity, c.Stamp, info.Stamp)
		}
	})
}
