package transport

import "testing"

func TestLongZeroesAreOfferedOnlyWhereTheyWork(t *testing.T) {
	t.Parallel()
	const size = 96 * mib
	for name, c := range map[string]struct {
		serve func(t *testing.T, path string) string
		long  bool
	}{
		"nbd-server": {nbdServer, false},
		"nbd-server behind nbdkit": {func(t *testing.T, path string) string {
			return activate(t, "unix", "nbdkit", "nbd", "uri="+nbdServer(t, path))
		}, false},
		"qemu-nbd": {func(t *testing.T, path string) string {
			return activate(t, "unix", "qemu-nbd", "-f", "raw", path)
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path := fileWith(t, nil)
			run(t, "truncate", "--size=96M", path)
			d := driveBoth(t, engineAuto, c.serve(t, path))
			longest := d.connect(Destination).MaxZero
			d.do(write(size-3, []byte("old")))
			for at := int64(0); at < size; at += longest {
				d.do(Op{Kind: Zero, Side: Destination, Offset: at, Length: min(longest, size-at)})
			}
			wantBytes(t, d.read(Destination, size-3, 3), make([]byte, 3))
			if longest >= size != c.long {
				t.Errorf("MaxZero is %d", longest)
			}
		})
	}
}
