package faults

import (
	"bytes"
	"sync/atomic"
	"syscall"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

// An oddity is an unusual answer to one kind of command.
type oddity struct {
	command scripted.Command
	answer  func(r *scripted.Request)
}

var violations = map[string]oddity{
	"bad magic": {scripted.Read, func(r *scripted.Request) { r.Send(make([]byte, 64)) }},
	"unknown handle": {scripted.Read, func(r *scripted.Request) {
		r.Handle = ^r.Handle
		r.Obey()
	}},
	"overlapping chunks": {scripted.Read, func(r *scripted.Request) {
		half := r.Stored()[:r.Length/2] // twice this adds up to the right length
		r.SendData(r.Offset, half, false)
		r.SendData(r.Offset, half, true)
	}},
	"chunk outside the request": {scripted.Read, func(r *scripted.Request) { r.SendData(r.Offset+512, r.Stored(), true) }},
	"hole outside the request":  {scripted.Read, func(r *scripted.Request) { r.SendHole(r.Offset, r.Length+1, true) }},
	"gap between chunks": {scripted.Read, func(r *scripted.Request) {
		r.SendData(r.Offset, r.Stored()[:100], false)
		r.SendData(r.Offset+101, r.Stored()[101:], true)
	}},
	"success without data": {scripted.Read, func(r *scripted.Request) { r.SendChunk(scripted.ChunkNone, nil, true) }},
	"unknown chunk type":   {scripted.Read, func(r *scripted.Request) { r.SendChunk(99, make([]byte, 8), true) }},
	"absurd data length": {scripted.Read, func(r *scripted.Request) {
		r.Send(r.Header(scripted.ChunkData, 1<<32-1, true).U64(uint64(r.Offset)))
	}},
	"absurd error length": {scripted.Read, func(r *scripted.Request) {
		r.Send(r.Header(scripted.ChunkError, 1<<32-1, true).U32(5).U16(0))
	}},
	"zero-length extent": {scripted.BlockStatus, func(r *scripted.Request) {
		r.SendExtents(scripted.Extent{}, scripted.Extent{Length: r.Length, State: scripted.IsZero})
	}},
	"no extents": {scripted.BlockStatus, func(r *scripted.Request) { r.SendExtents() }},
	"absurd extent list": {scripted.BlockStatus, func(r *scripted.Request) {
		r.Send(r.Header(scripted.ChunkStatus, 1<<32-4, true).Bytes(make([]byte, 64)))
	}},
	"data in answer to a write": {scripted.Write, func(r *scripted.Request) { r.SendData(r.Offset, r.Stored(), true) }},
	"unknown handle for a write": {scripted.Write, func(r *scripted.Request) {
		r.Handle = ^r.Handle
		r.Send(r.Simple(0))
	}},
}

// breaking starts a copy in which a server commits a violation while offences remain.
func breaking(b *testbed.Bed, v oddity, offences *atomic.Int64) (src, dst string, server *scripted.Server, p *testbed.Process) {
	src, dst = b.Dense(2*MiB), b.Dense(2*MiB)
	config := scripted.Config{Flags: scripted.CanFlush, Script: func(r *scripted.Request) bool {
		offend := r.Command == v.command && offences.Add(-1) >= 0
		if offend {
			v.answer(r)
		}
		return offend
	}}
	if v.command == scripted.Write {
		server = scripted.Start(b, dst, config)
		return src, dst, server, b.Start("run", src, server.URI)
	}
	server = scripted.Start(b, src, config)
	return src, dst, server, b.Start("run", server.URI, dst)
}

func TestOneViolationCostsOnlyTheConnection(t *testing.T) {
	t.Parallel()
	for name, v := range violations {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				var offences atomic.Int64
				offences.Store(1)
				src, dst, server, p := breaking(b, v, &offences)
				p.Expect(testbed.OK)
				b.Same(src, dst)
				if server.Connections() < 2 {
					b.Errorf("the connection was kept")
				}
			})
		})
	}
}

func TestRepeatedViolationsEndTheJobWithNothingWrongConfirmed(t *testing.T) {
	t.Parallel()
	for name, v := range violations {
		testbed.Case(t, name, func(b *testbed.Bed) {
			var offences atomic.Int64
			offences.Store(1 << 40)
			src, dst, _, p := breaking(b, v, &offences)
			p.Expect(testbed.Unfinished).Says("protocol")
			b.ConfirmedIsRight(src, dst)
		})
	}
}

func TestAnAbsurdOptionReplyIsNotWaitedFor(t *testing.T) {
	b := testbed.Parallel(t)
	greeting := scripted.Hello().Bytes(scripted.OptionReply(11, 1<<31|1, 1<<32-1))
	server := scripted.Start(b, b.Blank(MiB), scripted.Config{Greeting: greeting})
	b.Run(testbed.Unreachable, "run", server.URI, b.Path(".img")).Says("protocol")
}

func TestOddButLawfulRepliesAreUnderstood(t *testing.T) {
	t.Parallel()
	extents := func(list func(r *scripted.Request) []scripted.Extent) oddity {
		return oddity{scripted.BlockStatus, func(r *scripted.Request) { r.SendExtents(list(r)...) }}
	}
	for name, quirk := range map[string]oddity{
		"chunks and holes in reverse": {scripted.Read, func(r *scripted.Request) {
			data := r.Stored()
			for end := r.Length; end > 0; end -= 50_001 {
				if at := max(0, end-50_001); allZero(data[at:end]) {
					r.SendHole(r.Offset+at, end-at, false)
				} else {
					r.SendData(r.Offset+at, data[at:end], false)
				}
			}
			r.SendChunk(scripted.ChunkNone, nil, true)
		}},
		"extents that stop short": extents(func(r *scripted.Request) []scripted.Extent {
			if n := min(r.Length, 300*KiB); allZero(r.Stored()[:n]) {
				return []scripted.Extent{{Length: n, State: scripted.IsHole | scripted.IsZero}}
			}
			return []scripted.Extent{{Length: min(r.Length, 300*KiB)}}
		}),
		"an extent that runs past the request": extents(func(r *scripted.Request) []scripted.Extent {
			return []scripted.Extent{{Length: r.Length + GiB}}
		}),
		"holes that are not zero": extents(func(r *scripted.Request) []scripted.Extent {
			return []scripted.Extent{{Length: r.Length, State: scripted.IsHole}}
		}),
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Engines(t, func(b *testbed.Bed) {
				src, dst := b.Dense(4*MiB), b.Dense(4*MiB)
				b.Poke(src, 700*KiB, make([]byte, 2*MiB))
				config := scripted.Config{Flags: scripted.CanFlush | scripted.CanZero, Script: func(r *scripted.Request) bool {
					if r.Command == quirk.command {
						quirk.answer(r)
					}
					return r.Command == quirk.command
				}}
				source, destination := scripted.Start(b, src, config), scripted.Start(b, dst, config)
				b.CopyAndCompare(src, dst, source.URI, destination.URI)
				if source.Connections() != 1 || destination.Connections() != 1 {
					b.Errorf("a connection was dropped")
				}
			})
		})
	}
}

func TestDataBeforeAnErrorChunkIsNotTrusted(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		var offences atomic.Int64
		offences.Store(2)
		src, dst, _, p := breaking(b, oddity{scripted.Read, func(r *scripted.Request) {
			r.SendData(r.Offset, make([]byte, r.Length), false)
			r.SendChunk(scripted.ChunkErrorOffset, scripted.Wire{}.U32(uint32(syscall.EIO)).U16(0).U64(uint64(r.Offset)), false)
			r.SendChunk(scripted.ChunkNone, nil, true)
		}}, &offences)
		p.Expect(testbed.OK)
		b.Same(src, dst)
	})
}

func allZero(data []byte) bool { return bytes.Equal(data, make([]byte, len(data))) }
