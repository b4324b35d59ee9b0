package nbd

import (
	"bytes"
	"errors"
	"strings"
	"syscall"
	"testing"
)

func answer(opt option, code optionReply, body ...any) []byte {
	b := wire(body...)
	return wire(u64(magicOptionReply), u32(opt), u32(code), u32(len(b)), b)
}

var (
	greeting     = wire("NBDMAGICIHAVEOPT", u16(3))
	extendedOpen = wire(greeting, answer(optExtendedHeaders, repAck))
	contextsOpen = wire(extendedOpen, answer(optSetMetaContext, repMetaContext, u32(7), "base:allocation"), answer(optSetMetaContext, repAck))
	sizeInfo     = answer(optGo, repInfo, u16(0), u64(1<<40), u16(0x16d))
	goAck        = answer(optGo, repAck)
	plainOpen    = wire(greeting, answer(optExtendedHeaders, repUnsupported), answer(optStructuredReply, repUnsupported))

	goodHandshakes = map[string][]byte{
		"extended":    wire(contextsOpen, answer(optGo, repInfo, u16(99), "unknown"), sizeInfo, goAck),
		"without GO":  wire(plainOpen, answer(optGo, repUnsupported), u64(1<<40), u16(1)),
		"not fixed":   wire("NBDMAGICIHAVEOPT", u16(0), u64(1<<40), u16(1), make([]byte, 124)),
		"oldstyle":    wire("NBDMAGIC", u64(magicOldstyle), u64(1<<40), u32(1), make([]byte, 124)),
		"no contexts": wire(extendedOpen, answer(optSetMetaContext, repUnsupported), sizeInfo, goAck),
	}
)

func blockSizes(minimum, preferred, maximum u32) []byte {
	return wire(contextsOpen, answer(optGo, repInfo, u16(3), minimum, preferred, maximum), sizeInfo, goAck)
}

func shake(lines []byte) (Export, error) {
	_, export, err := Handshake(newScript(lines), Options{Allocation: true})
	return export, err
}

func TestHandshakeReadsNothingPastItsEnd(t *testing.T) {
	for name, lines := range goodHandshakes {
		server := newScript(wire(lines, "next"))
		_, export, err := Handshake(server, Options{Allocation: true})
		if err != nil || export.Size != 1<<40 || server.lines.Len() != len("next") {
			t.Errorf("%s: %+v, %v, %d bytes left", name, export, err, server.lines.Len())
		}
	}
}

func TestHandshakeCutAtAnyByteIsOnlyAnIOFailure(t *testing.T) {
	for name, lines := range goodHandshakes {
		for n := range lines {
			if _, err := shake(lines[:n]); err == nil || is[*ProtocolError](err) || is[*RejectedError](err) {
				t.Fatalf("%s cut at %d: %v", name, n, err)
			}
		}
	}
}

func TestExtendedHeadersShapeRequests(t *testing.T) {
	export, err := shake(goodHandshakes["extended"])
	must(t, err)
	if !export.Extended || !export.structured || !export.CanExtents || export.MaxSpan < 1<<40 {
		t.Fatalf("%+v", export)
	}
	got := export.AppendRequest(nil, Request{Command: CmdWrite, Flags: FlagFUA, Cookie: 9, Offset: 8, Length: 7})
	got = export.AppendRequest(got, Request{Command: CmdWriteZeroes, Length: 1 << 40})
	want := wire(u32(0x21e41c71), u16(0x21), u16(1), u64(9), u64(8), u64(7), u32(0x21e41c71), u16(0), u16(6), u64(0), u64(0), u64(1<<40))
	if !bytes.Equal(got, want) || len(got) != 2*export.RequestSize() {
		t.Fatalf("got %x", got)
	}
}

func TestOddBlockSizesAreMadeUsable(t *testing.T) {
	for given, want := range map[[3]u32][3]int64{
		{512, 4096, 0xffffffff}: {512, 4096, 32 << 20},
		{8192, 0, 20000}:        {8192, 8192, 16384},
	} {
		e, err := shake(blockSizes(given[0], given[1], given[2]))
		if got := [3]int64{e.MinBlock, e.PreferredBlock, e.MaxPayload}; err != nil || got != want {
			t.Errorf("%v: got %v, %v", given, got, err)
		}
	}
}

var badHandshakes = map[string][]byte{
	"not an NBD server":    wire("SSH-2.0-OpenSSH\r\n"),
	"greeting with":        wire("NBDMAGIC", u64(1)),
	"reply with the magic": wire(greeting, make([]byte, 20)),
	"in place of":          wire(greeting, goAck),
	"4294967295 bytes":     wire(greeting, u64(magicOptionReply), u32(optExtendedHeaders), u32(repAck), u32(0xffffffff)),
	"reply of type 2":      wire(greeting, answer(optExtendedHeaders, repServer)),
	"unasked":              wire(extendedOpen, answer(optSetMetaContext, repMetaContext, u32(1), "other:thing")),
	"without a size":       wire(contextsOpen, goAck),
	"with 3 bytes":         wire(contextsOpen, answer(optGo, repInfo, u16(0), "x")),
	"an export of":         wire(contextsOpen, answer(optGo, repInfo, u16(0), u64(1<<63), u16(1))),
	"more than 1024":       wire(contextsOpen, bytes.Repeat(sizeInfo, 1025)),
	"minimum of 0":         blockSizes(0, 4096, 4096),
	"minimum of 3":         blockSizes(3, 4096, 4096),
	"minimum of 131072":    blockSizes(1<<17, 1<<17, 1<<20),
	"maximum of 100":       blockSizes(512, 4096, 100),
}

func TestHandshakeViolationsAreProtocolErrors(t *testing.T) {
	for want, lines := range badHandshakes {
		_, err := shake(lines)
		wantError[*ProtocolError](t, err, want)
	}
}

func TestShuttingDownIsNotARejection(t *testing.T) {
	if _, err := shake(wire(contextsOpen, answer(optGo, repShutdown))); !errors.Is(err, syscall.ESHUTDOWN) || is[*RejectedError](err) {
		t.Fatal(err)
	}
}

func TestAClientThatIsTurnedAwaySendsAbort(t *testing.T) {
	for _, code := range []optionReply{repShutdown, repTLSRequired} {
		server := newScript(wire(greeting, answer(optExtendedHeaders, code)))
		_, _, err := Handshake(server, Options{})
		if heard := server.heard.Bytes(); err == nil || !bytes.HasSuffix(heard, wire("IHAVEOPT", u32(optAbort), u32(0))) {
			t.Errorf("after %v, the server heard %q", err, heard)
		}
	}
}

func TestOnlyAFlushRefusedAsUnknownDisprovesOldstyleFlags(t *testing.T) {
	open := wire("NBDMAGIC", u64(magicOldstyle), u64(1<<40), u32(0x4d), make([]byte, 124))
	for code, believed := range map[u32]bool{0: true, errIO: true, errNoSpace: true, 999: true, errInvalid: false, errNotSupported: false} {
		_, e, err := Handshake(newScript(wire(open, u32(magicSimpleReply), code, u64(0))), Options{Writing: true})
		if err != nil || e.CanFlush != believed || e.CanFUA != believed || e.CanZero != believed {
			t.Errorf("error %d: %+v, %v", code, e, err)
		}
	}
	_, _, err := Handshake(newScript(wire(open, u32(magicSimpleReply), u32(errInvalid), u64(1))), Options{Writing: true})
	wantError[*ProtocolError](t, err, "flush")
}

func TestServerTextIsBoundedAndEscaped(t *testing.T) {
	text := strings.Repeat("\x1b[2J", 1000)
	_, err := shake(wire(contextsOpen, answer(optGo, repUnknown, text), bytes.Repeat(answer(optList, repServer, u32(len(text)), text), 2000)))
	wantError[*RejectedError](t, err, "and more")
	if s := err.Error(); len(s) > 8192 || strings.Contains(s, "\x1b") {
		t.Fatalf("%d bytes: %.80q", len(s), s)
	}
}

func FuzzHandshake(f *testing.F) {
	for _, seeds := range []map[string][]byte{goodHandshakes, badHandshakes} {
		for _, lines := range seeds {
			f.Add(lines[:min(len(lines), 512)], "")
		}
	}
	f.Add(contextsOpen, "bitmap")
	f.Fuzz(func(t *testing.T, lines []byte, bitmap string) {
		_, e, err := Handshake(newScript(lines), Options{Allocation: true, Bitmap: bitmap})
		if err == nil && (e.Size < 0 || !powerOfTwo(e.MinBlock) || e.MaxPayload < e.MinBlock || e.MaxPayload%e.MinBlock != 0 ||
			e.MaxSpan%e.MinBlock != 0 || e.contexts[Bitmap].active != (bitmap != "")) {
			t.Fatalf("%+v", e)
		}
	})
}
