package null_test

import (
	"syscall"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func TestMain(m *testing.M) { Main(m) }

func TestNullTakesAnyWrite(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		for _, word := range []string{"null:", "/dev/null"} {
			d := DriveBoth(t, engine, word)
			if info := d.Connect(Destination); info.Medium != Null || !info.CanZero || info.Size != -1 {
				t.Fatalf("%+v", info)
			}
			d.Do(WriteOp(1<<50, []byte("x")), Op{Kind: Zero, Side: Destination, Length: 1 << 40}, FlushOp)
			WantError(t, d.Try(Op{Kind: Read, Side: Destination, Buf: make([]byte, 1)}).Err, syscall.ENOTSUP, "")
		}
	})
}
