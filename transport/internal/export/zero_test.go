package export_test

import (
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func TestLongZeroesAreOfferedOnlyWhereTheyWork(t *testing.T) {
	t.Parallel()
	const size = 96 * MiB
	for name, c := range map[string]struct {
		serve func(t *testing.T, path string) string
		long  bool
	}{
		"nbd-server": {NBDServer, false},
		"nbd-server behind nbdkit": {func(t *testing.T, path string) string {
			return Activate(t, "unix", "nbdkit", "nbd", "uri="+NBDServer(t, path))
		}, false},
		"qemu-nbd": {func(t *testing.T, path string) string {
			return Activate(t, "unix", "qemu-nbd", "-f", "raw", path)
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := FileWith(t, nil)
			Run(t, "truncate", "--size=96M", path)
			d := DriveBoth(t, EngineAuto, c.serve(t, path))
			longest := d.Connect(Destination).MaxZero
			d.Do(WriteOp(size-3, []byte("old")))
			for at := int64(0); at < size; at += longest {
				d.Do(Op{Kind: Zero, Side: Destination, Offset: at, Length: min(longest, size-at)})
			}
			WantBytes(t, d.Read(Destination, size-3, 3), make([]byte, 3))
			if longest >= size != c.long {
				t.Errorf("MaxZero is %d", longest)
			}
		})
	}
}
