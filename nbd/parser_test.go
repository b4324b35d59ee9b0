package nbd

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
)

// The requests that expectAll registers, each for 16 bytes at 100.
const (
	readCookie = iota + 1
	statusCookie
	bitmapCookie
	writeCookie
)

var (
	bothContexts = [contextCount]contextID{{7, true}, {8, true}}
	simple       = Export{}
	structured   = Export{structured: true, contexts: bothContexts}
	extended     = Export{structured: true, Extended: true, contexts: bothContexts}
)

func expectAll(p *Parser, buf []byte) {
	for cookie, kind := range []Command{CmdRead, CmdBlockStatus, CmdBlockStatus, CmdWrite} {
		r := command(kind, 100, 16)
		switch r.Cookie = uint64(cookie + 1); r.Cookie {
		case readCookie:
			r.Buf = buf
		case bitmapCookie:
			r.Context = Bitmap
		}
		p.Expect(r)
	}
}

func chunk(cookie u64, flags, kind u16, payload ...any) []byte {
	b := wire(payload...)
	return wire(u32(magicStructuredReply), flags, kind, cookie, u32(len(b)), b)
}

// widen gives a chunk the extended header for a request at offset.
func widen(c []byte, offset u64) []byte {
	return wire(u32(magicExtendedReply), c[4:16], offset, u64(len(c)-20), c[20:])
}

func simpleReply(cookie u64, code u32) []byte { return wire(u32(magicSimpleReply), code, cookie) }

// feed returns the replies in stream, up to the first error.
func feed(p *Parser, stream []byte) (replies []Reply, err error) {
	for len(stream) > 0 && err == nil {
		var n int
		var reply *Reply
		if n, reply, err = p.Feed(stream); reply != nil {
			replies = append(replies, Reply{reply.Cookie, reply.Err, slices.Clone(reply.Extents)})
		}
		stream = stream[n:]
	}
	return replies, err
}

func parse(export Export, stream []byte) ([]Reply, error) {
	p := NewParser(export, 3)
	expectAll(p, make([]byte, 16))
	return feed(p, stream)
}

func TestShuffledChunksFillExactlyTheBuffers(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		export := []Export{structured, extended}[seed%2]
		p := NewParser(export, 1)
		disk := noise(3000)
		var chunks [][]byte
		var reads []Pending
		for cookie := range u64(3) {
			r := command(CmdRead, int64(cookie)*1000, 1000)
			r.Cookie, r.Skip = cookie, random.Int64N(300)
			r.Buf = bytes.Repeat([]byte{0xEE}, 1+random.IntN(700))
			p.Expect(r)
			reads = append(reads, r)
			for at, end := r.Offset, r.Offset+r.Length; at < end; {
				part := disk[at:min(end, at+1+random.Int64N(200))]
				if random.IntN(3) == 0 {
					clear(part)
					chunks = append(chunks, chunk(cookie, 0, chunkHole, u64(at), u32(len(part))))
				} else {
					chunks = append(chunks, chunk(cookie, 0, chunkData, u64(at), part))
				}
				at += int64(len(part))
			}
		}
		random.Shuffle(len(chunks), func(i, j int) { chunks[i], chunks[j] = chunks[j], chunks[i] })
		var stream []byte
		for _, c := range append(chunks, chunk(2, 1, chunkNone), chunk(0, 1, chunkNone), chunk(1, 1, chunkNone)) {
			if export.Extended {
				c = widen(c, be.Uint64(c[8:])*1000)
			}
			stream = append(stream, c...)
		}
		for len(stream) > 0 {
			n := min(len(stream), 1+random.IntN(90))
			var err error
			if direct := p.Direct(); direct != nil && random.IntN(2) == 0 {
				n = copy(direct, stream[:n])
				_, err = p.Advance(n)
			} else {
				_, err = feed(p, stream[:n])
			}
			must(t, err)
			stream = stream[n:]
		}
		for _, r := range reads {
			if len(p.calls) != 0 || !bytes.Equal(r.Buf, disk[r.Offset+r.Skip:][:len(r.Buf)]) {
				t.Fatalf("seed %d: read %d is wrong or unfinished", seed, r.Cookie)
			}
		}
	}
}

func status(cookie u64, flags u16, id u32, descriptors ...u32) []byte {
	b := wire(id)
	for _, d := range descriptors {
		b = be.AppendUint32(b, d)
	}
	return chunk(cookie, flags, chunkStatus, b)
}

func TestBlockStatusIsMergedClippedAndTruncated(t *testing.T) {
	for name, c := range map[string]struct {
		export Export
		stream []byte
		want   []Extent
	}{
		"hole alone is data": {structured, status(statusCookie, 1, 7, 2, 0, 2, 1, 2, 2, 2, 3), []Extent{{4, false}, {4, true}}},
		"past the request":   {structured, status(statusCookie, 1, 7, 4, 0, 1<<31, 3, 5, 0), []Extent{{4, false}, {12, true}}},
		"too many":           {structured, status(statusCookie, 1, 7, 1, 0, 1, 2, 1, 0, 1, 2, 1, 0), []Extent{{1, false}, {1, true}, {1, false}}},
		"allocation of two":  {structured, wire(status(statusCookie, 0, 8, 16, 0), status(statusCookie, 1, 7, 5, 2)), []Extent{{5, true}}},
		"bitmap of two":      {structured, wire(status(bitmapCookie, 0, 8, 3, 1, 4, 0), status(bitmapCookie, 1, 7, 5, 2)), []Extent{{3, false}, {4, true}}},
		"extended":           {extended, widen(chunk(statusCookie, 1, chunkExtendedStatus, u32(7), u32(2), u64(6), u64(0), u64(1<<64-1), u64(2)), 100), []Extent{{6, false}, {10, true}}},
	} {
		if replies, err := parse(c.export, c.stream); err != nil || len(replies) != 1 || !slices.Equal(replies[0].Extents, c.want) {
			t.Errorf("%s: %v, %v", name, replies, err)
		}
	}
}

func TestErrorRepliesCarryErrnoAndKeepTheLink(t *testing.T) {
	for _, c := range []struct {
		stream []byte
		errno  syscall.Errno
		words  string
	}{
		{simpleReply(readCookie, 108), syscall.ESHUTDOWN, ""},
		{simpleReply(statusCookie, 4242), syscall.EINVAL, ""},
		{chunk(readCookie, 1, chunkError, u32(28), u16(5), "full\n"), syscall.ENOSPC, `"full\n"`},
		{wire(chunk(readCookie, 0, chunkErrorOffset, u32(5), u16(1), "x", u64(104)), chunk(readCookie, 1, chunkData, u64(100), "abcd")), syscall.EIO, `"x"`},
		{chunk(readCookie, 1, chunkError, u32(5), u16(12<<8), "Read failed\x00"), syscall.EIO, `"Read failed"`},
		{chunk(readCookie, 1, chunkErrorOffset, u32(5), u16(1<<8), "x", u64(104)), syscall.EIO, `"x"`},
		{chunk(readCookie, 1, chunkErrorBit+77, u32(1), u16(0), "more"), syscall.EPERM, ""},
		{chunk(readCookie, 1, chunkError, u32(95), u16(9000), noise(9000)), syscall.ENOTSUP, `"...`},
	} {
		replies, err := parse(structured, wire(c.stream, simpleReply(writeCookie, 0)))
		if err != nil || len(replies) != 2 || !errors.Is(replies[0].Err, c.errno) || replies[1].Err != nil {
			t.Fatalf("%v: %v, %v", c.errno, replies, err)
		}
		wantError[*replyError](t, replies[0].Err, c.words)
	}
}

var (
	firstHalf = chunk(readCookie, 0, chunkData, u64(100), "abcdefgh")
	anError   = chunk(readCookie, 0, chunkError, u32(5), u16(0))

	violations = []struct {
		words  string
		export Export
		stream []byte
	}{
		{"magic", structured, wire("HTTP")},
		{"magic", simple, firstHalf},
		{"magic", structured, widen(firstHalf, 100)},
		{"magic", extended, firstHalf},
		{"magic", extended, simpleReply(writeCookie, 0)},
		{"for offset 101", extended, widen(firstHalf, 101)},
		{"unknown cookie", simple, simpleReply(99, 0)},
		{"unknown cookie", simple, bytes.Repeat(simpleReply(writeCookie, 0), 2)},
		{"simple reply to a read", structured, simpleReply(readCookie, 0)},
		{"after a chunk", structured, wire(firstHalf, simpleReply(readCookie, 5))},
		{"overlap", structured, wire(firstHalf, firstHalf)},
		{"overlap", structured, wire(firstHalf, chunk(readCookie, 1, chunkHole, u64(107), u32(8)))},
		{"gap", structured, wire(firstHalf, chunk(readCookie, 1, chunkHole, u64(109), u32(7)))},
		{"gap", structured, wire(firstHalf, chunk(readCookie, 1, chunkNone))},
		{"gap", structured, chunk(readCookie, 1, chunkNone)},
		{"for a read of", structured, chunk(readCookie, 0, chunkData, u64(99), "ab")},
		{"for a read of", structured, chunk(readCookie, 0, chunkData, u64(115), "ab")},
		{"for a read of", structured, chunk(readCookie, 0, chunkHole, u64(1<<64-1), u32(2))},
		{"for a read of", structured, chunk(readCookie, 0, chunkHole, u64(100), u32(0))},
		{"with 8 bytes", structured, chunk(readCookie, 0, chunkData, u64(100))},
		{"with 4294967295 bytes", structured, wire(firstHalf[:16], u32(1<<32-1))},
		{"with 4294967292 bytes", structured, wire(status(statusCookie, 1, 7)[:16], u32(1<<32-4))},
		{"with 18446744073709551615", extended, wire(widen(anError, 100)[:24], u64(1<<64-1))},
		{"not the last", structured, chunk(writeCookie, 0, chunkNone)},
		{"more than 1024 chunks", structured, bytes.Repeat(anError, 1025)},
		{"in reply to command", structured, chunk(writeCookie, 1, chunkData, u64(100), "a")},
		{"in reply to command", structured, status(readCookie, 1, 7, 16, 0)},
		{"in reply to command", structured, chunk(readCookie, 1, 77)},
		{"in reply to command", extended, widen(status(statusCookie, 1, 7, 16, 0), 100)},
		{"without an error", structured, chunk(readCookie, 1, chunkError, u32(0), u16(0))},
		{"wrong length", structured, chunk(readCookie, 1, chunkError, u32(5), u16(9), "x")},
		{"length zero", structured, status(statusCookie, 1, 7, 4, 0, 0, 2)},
		{"with 4 bytes", structured, status(statusCookie, 1, 7)},
		{"unknown or repeated", structured, status(statusCookie, 1, 9, 16, 0)},
		{"unknown or repeated", structured, bytes.Repeat(status(statusCookie, 0, 7, 4, 0), 2)},
		{"without extents", structured, status(bitmapCookie, 1, 7, 16, 0)},
		{"without extents", structured, simpleReply(statusCookie, 0)},
		{"2 extents in 16", extended, widen(chunk(statusCookie, 1, chunkExtendedStatus, u32(7), u32(2), u64(6), u64(0)), 100)},
	}
)

func TestEveryViolationIsAProtocolError(t *testing.T) {
	for _, c := range violations {
		t.Run(c.words, func(t *testing.T) {
			_, err := parse(c.export, c.stream)
			wantError[*ProtocolError](t, err, c.words)
		})
	}
}

func TestEndlessTinyChunksAreCutOff(t *testing.T) {
	for stride, words := range map[u64]string{1: "chunks in one reply", 2: "fragments"} {
		p := NewParser(structured, 1)
		p.Expect(command(CmdRead, 0, 1<<20))
		var err error
		for i := u64(0); err == nil && i < 20000; i++ {
			_, err = feed(p, chunk(0, 0, chunkHole, i*stride, u32(1)))
		}
		wantError[*ProtocolError](t, err, words)
	}
}

func TestSteadyTrafficAllocatesNothing(t *testing.T) {
	p, buf := NewParser(structured, 8), make([]byte, 16)
	header := make([]byte, 0, MaxRequestSize)
	stream := wire(chunk(readCookie, 0, chunkHole, u64(108), u32(8)), firstHalf, chunk(readCookie, 1, chunkNone),
		status(statusCookie, 1, 7, 4, 0, 4, 2), status(bitmapCookie, 1, 8, 4, 1), simpleReply(writeCookie, 0))
	round := func() {
		expectAll(p, buf)
		header = extended.AppendRequest(header[:0], Request{})
		for rest := stream; len(rest) > 0; {
			n, _, err := p.Feed(rest)
			must(t, err)
			rest = rest[n:]
		}
	}
	for range 8 {
		round()
	}
	if n := testing.AllocsPerRun(1, round); n != 0 {
		t.Fatalf("%v allocations", n)
	}
}

// FuzzParser parses each stream twice, over different stale bytes: a successful
// read that left any unfilled would differ.
func FuzzParser(f *testing.F) {
	exports := []Export{simple, structured, extended}
	for _, c := range violations {
		f.Add(uint8(slices.Index(exports, c.export)), c.stream[:min(len(c.stream), 200)])
	}
	f.Add(uint8(0), wire(simpleReply(readCookie, 0), noise(16)))
	f.Add(uint8(1), wire(firstHalf, chunk(readCookie, 1, chunkHole, u64(108), u32(8)), status(statusCookie, 1, 7, 4, 0, 40, 2)))
	f.Fuzz(func(t *testing.T, mode uint8, stream []byte) {
		bufs := [][]byte{make([]byte, 16), bytes.Repeat([]byte{0xEE}, 16)}
		var replies []Reply
		for _, buf := range bufs {
			p := NewParser(exports[mode%3], 3)
			expectAll(p, buf)
			var err error
			if replies, err = feed(p, stream); err != nil {
				wantError[*ProtocolError](t, err, "")
			}
		}
		for _, r := range replies {
			if r.Cookie == readCookie && r.Err == nil && !bytes.Equal(bufs[0], bufs[1]) {
				t.Fatal("a successful read has unfilled bytes")
			}
			left := int64(16)
			for i, e := range r.Extents {
				if left -= e.Length; e.Length <= 0 || left < 0 || i == 3 || i > 0 && e.Empty == r.Extents[i-1].Empty {
					t.Fatalf("extents %v", r.Extents)
				}
			}
		}
	})
}
