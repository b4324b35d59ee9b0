package endpoints

import (
	"sync/atomic"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestACopyOutlastsWhateverAServerMakesOfDF(t *testing.T) {
	t.Parallel()
	refuse := func(r *scripted.Request) bool {
		r.Send(r.Simple(syscall.EINVAL))
		return true
	}
	for name, c := range map[string]struct {
		config scripted.Config
		answer func(*scripted.Request) bool // to a read with DF; nil if there must be none
	}{
		"does not offer it":         {scripted.Config{}, nil},
		"looks like nbd-server":     {scripted.Config{Flags: scripted.CanDF, Mapless: true}, nil},
		"offers it, and refuses it": {scripted.Config{Flags: scripted.CanDF}, refuse},
		"has it only for 64 KiB": {scripted.Config{Flags: scripted.CanDF}, func(r *scripted.Request) bool {
			if r.Length > 64*KiB {
				r.SendError(syscall.EOVERFLOW, "")
			}
			return r.Length > 64*KiB
		}},
		"leaves the data out": {scripted.Config{Flags: scripted.CanDF}, func(r *scripted.Request) bool {
			r.Send(r.Header(scripted.ChunkData, uint32(8+r.Length), false).U64(uint64(r.Offset)))
			r.SendChunk(scripted.ChunkNone, nil, true)
			return true
		}},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			var reads, unfragmented atomic.Int64
			c.config.Script = func(r *scripted.Request) bool {
				switch {
				case r.Command == scripted.Read && reads.Add(1) == 2:
					r.HangUp()
					return true
				case r.Unfragmented():
					unfragmented.Add(1)
					return c.answer != nil && c.answer(r)
				}
				return false
			}
			src, dst := b.Dense(4*MiB), b.Blank(4*MiB)
			b.CopyAndCompare(src, dst, "--timeout=1s", scripted.Start(b, src, c.config).URI, dst)
			if n := unfragmented.Load(); (n > 0) != (c.answer != nil) {
				b.Errorf("%d reads had DF", n)
			}
		})
	}
}
