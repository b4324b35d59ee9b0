package rangelist

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	thinHead = `<superblock uuid="" time="0" data_block_size="128" nr_data_blocks="9">` + "\n" + `<diff left="1" right="2">` + "\n"
	thinTail = "</diff>\n</superblock>\n"
	mapHead  = "# Domain logfile\n# current_pos  current_status\n0x00400000     ?\n#      pos        size  status\n"
)

// samples all have these changes.
var (
	changes = []span{{64 * kib, 192 * kib}, {mib, mib + 64*kib}}
	samples = []struct {
		kind, text string
		used       []span
		closed     bool // its end is marked
	}{
		{kindThin, thinHead + `<same begin="0" length="1"/>
<different begin="1" length="1"/>
<left_only begin="2" length="1"/>
<right_only begin="16" length="1"/>
` + thinTail, []span{{0, 192 * kib}, changes[1]}, true},
		{kindThin, `<?xml version="1.0"?>` + "\n<!-- a > b -->\n" + thinHead + `<same>
 <range begin="0" data_begin="7" length="1"/>
</same>
<different>
 <range left_data_begin="4" right_data_begin="5" length='2' begin = "1"></range>
 <range begin="16" left_data_begin="6" right_data_begin="8" length="1" />
</different>
` + thinTail, []span{{0, 192 * kib}, changes[1]}, true},
		{kindRBDJSON, `[{"offset":65536,"length":131072,"exists":"true"},{"offset":1048576,"length":65536,"exists":"false"}]` + "\n", changes[:1], true},
		{kindRBDJSON, "[\n {\n  \"exists\": false,\n  \"length\": 65536,\n  \"offset\": 1048576\n },\n {\"offset\": \"65536\", \"length\": 131072, \"exists\": true}\n]\n", changes[:1], true},
		{kindRBDTable, "Offset   Length  Type \n65536    131072  data \n1048576  65536   zero \n", changes[:1], false},
		{kindMap, mapHead + "0x00000000  0x00010000  ?\n0x00010000  0x00020000  +\n0x00030000  0x000D0000  ?\n0x00100000  0x00010000  +\n0x00110000  0x002F0000  ?\n", changes, true},
		{kindMap, "0x0 + 1\n0x10000 0x20000 +\n0x30000 0xD0000 -\n0x100000 0x10000 +\n0x110000 0x7FFFFFFF00000000 ?\n", changes, false},
		{kindPlain, "65536 131072\n1048576 65536\n", changes, false},
	}
)

func collect(t testing.TB, l *List) (all []span) {
	t.Helper()
	if err := l.Each(func(start, end int64) error {
		all = append(all, span{start, end})
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return all
}

func expect(t *testing.T, r io.Reader, use Use, want []span) *List {
	t.Helper()
	l, err := Read(r, use, "/nonexistent")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	if got := collect(t, l); !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
	return l
}

func TestEachKindIsReadInEveryEncoding(t *testing.T) {
	for _, sample := range samples {
		t.Run(sample.kind, func(t *testing.T) {
			expect(t, strings.NewReader(sample.text), Used, sample.used)
			for _, enc := range []encoding.Encoding{
				unicode.UTF8,
				unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
				utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
			} {
				for _, lead := range []string{"", byteOrderMark, "\n# Größe\n"} {
					for _, lineBreak := range []string{"\n", "\r\n", "\r"} {
						text, _ := enc.NewEncoder().String(strings.ReplaceAll(lead+sample.text, "\n", lineBreak))
						if l := expect(t, iotest.OneByteReader(strings.NewReader(text)), Changed, changes); l.Kind != sample.kind {
							t.Fatalf("%q is taken for %s", text, l.Kind)
						}
					}
				}
			}
		})
	}
}

func TestLinesAsPeopleSaveThem(t *testing.T) {
	for _, text := range []string{
		"Offset,Length\n\n65536,131072\n,\n1048576,65536,,\n",
		"sep=;\n\"offset (bytes)\";\"length (bytes)\"\n\"65536\"; \"131072\"\n'1048576';'65536'\n",
		"StartOffset\tLengthInBytes\n0x10000\t0X20000\n0x100000\t65536\n",
		"#####\noffset,length,Remarks\n65536,131072,\"boot, mostly\"\n1048576,65536,\n",
		"size,offset\n131072,65536\n65536,1048576\n",
		"# length offset\n131072 65536\n65536 1048576\n",
		"\"# changed blocks, of Monday\",\n 64K  128k # boot\n1 MiB\t64 KiB\n",
		"1M 65536B\n64Ki,0.125M\n",
		"65536.0,131072.00\n1048576.0,65536 bytes\n",
		"1M 64K\n128K 64K\n64K 100K\n1M 1\n9G 0\n",
		"offset,length\n64K,128K\n" + byteOrderMark + "offset,length\n1M,64K\n",
		"65536 131072 data\n1048576 65536 zero\n",
		"\"offset\",\"length\",\"exists\"\n65536,131072,TRUE\n1048576,65536,FALSE\n",
		`[{"offset":65536,"length":131072},{"offset":1048576,"length":65536}]`,
	} {
		t.Run(text, func(t *testing.T) { expect(t, strings.NewReader(text), Changed, changes) })
	}
	for _, text := range []string{"offset,length\n512,512\n", "512,512\n1000,24\n", "512 512\n", "512, 512\n"} {
		expect(t, strings.NewReader(text), Changed, []span{{512, 1024}})
	}
}

func TestAListMaySayThatNothingChanged(t *testing.T) {
	for _, text := range []string{
		"[]", "[\n]\n", "Offset Length Type\n", "offset,length\n", "0 0\n",
		thinHead + thinTail, thinHead + `<same begin="0" length="9"/>` + thinTail, "0 ? 1\n0 4096 ?\n",
	} {
		if l := expect(t, strings.NewReader(text), Changed, nil); l.Ranges != 0 || l.End != 0 {
			t.Errorf("%q has %d ranges, up to %d", text, l.Ranges, l.End)
		}
	}
}

func TestTheFurthestRangeIsKnownByItsLine(t *testing.T) {
	for text, want := range map[string][3]int64{
		"# a\r\n\r\n0 1\r\n\r\n7 2\r\n1 1\r\n": {3, 9, 5},
		samples[0].text:                        {3, mib + 512, 6},
		samples[2].text:                        {2, mib + 64*kib, 2},
		samples[5].text:                        {2, 4 * mib, 9},
		samples[6].text:                        {2, mib + 64*kib, 4},
	} {
		l, err := Read(strings.NewReader(text), Changed, "")
		if err != nil {
			t.Fatal(err)
		}
		if got := [3]int64{l.Ranges, l.End, l.EndLine}; got != want {
			t.Errorf("%q: ranges, end and line are %v, want %v", text, got, want)
		}
	}
}

func TestRefusalsNameTheLineAndTheCause(t *testing.T) {
	for _, c := range []struct{ text, line, cause string }{
		{"", "", "empty"},
		{byteOrderMark + " \r\n# nothing\n", "", "empty"},
		{"\xff\xfe", "", "empty"},
		{"sep=,\n", "line 2", "neither a header nor a range"},
		{"\x1f\x8b\x08\x00\x00", "line 1", "not text"},
		{"\x00\x00\x00\x00\x00\x00", "line 1", "not text"},
		{"0 1\n# a\x00\x00\x00\n", "line 2", "not text"},
		{"rbd: error opening image\x1b\n", "line 1", `image\x1b" is neither`},
		{"0 1\nTotal\n", "line 2", "not a range"},
		{"0 1\n" + strings.Repeat(" ", maxPiece) + "\n", "line 2", "64 KiB"},
		{"0 4096\n8192 40", "line 2", "cut off"},
		{"start,end\n0,4095\n", "line 1", "names an end"},
		{"\n# start_offset end_offset\n0 4095\n", "line 2", "names an end"},
		{"start sectors\n0 8\n", "line 1", "other than bytes"},
		{"Offset (KiB),Length (KiB)\n0,8\n", "line 1", "other than bytes"},
		{"# dirty areas, in 4K blocks\n0 8\n", "line 1", "other than bytes"},
		{"0 1\nlength offset\n1 0\n", "line 2", "does not match"},
		{"Offset Length Mapped to File\n0 0x10000 0x50000 a\n", "line 1", "neither"},
		{"0 65536 0 data\n", "line 1", "two columns"},
		{"#VALUE!,4096\n0,1\n", "line 1", "spreadsheet's error"},
		{"0\t1\n#N/A\t#N/A\n", "line 2", "spreadsheet's error"},
		{"0;1\n\"#DIV/0!\";\"1\"\n", "line 2", "spreadsheet's error"},
		{"0 1\n######  4096\n", "line 2", "spreadsheet's error"},
		{"offset,length (\xf1\xe5\xea\xf2\xee\xf0)\n0,1\n", "line 1", "neither"},
		{"offset,length,note\n1,234,512\n", "line 2", "thousands"},
		{"4096\n", "line 1", "two columns"},
		{"0,1,024\n", "line 1", "thousands"},
		{"0;1,024\n", "line 1", "thousands"},
		{"0 1.024\n", "line 1", "thousands"},
		{"0 1.500M\n", "line 1", "thousands"},
		{"0,\"1,048,576\"\n", "line 1", "thousands"},
		{"1,024 512\n", "line 1", "starts with a zero"},
		{"524,288\n655,360\n", "line 1", "one number or two"},
		{",4096\n", "line 1", "not a number"},
		{"5.24288E+06,4096\n", "line 1", "rounded"},
		{"1.1G 4096\n", "line 1", "rounded"},
		{"00001000 512\n", "line 1", "octal"},
		{"0 64KB\n", "line 1", "1000s"},
		{"0 64 MB\n", "line 1", "1000s"},
		{"0 8s\n", "line 1", "not a number"},
		{"0 8b\n", "line 1", "not a number"},
		{"0 0x-1\n", "line 1", "not a number"},
		{"-1 2\n", "line 1", "negative"},
		{"0 9223372036854775808\n", "line 1", "too large"},
		{"0 8192P\n", "line 1", "too large"},
		{"0 0x8000000000000000\n", "line 1", "too large"},
		{"1 9223372036854775807\n", "line 1", "8 EiB"},
		{"Offset Length Type\n0 1 data\n1 1\n", "line 3", "a type"},
		{"Offset Length Type\n0 1 hole\n", "line 2", "none of"},

		{"0x0 0x1000 +\n", "line 1", "no status line"},
		{mapHead, "line 3", "cut off"},
		{mapHead + "0 1M +\n", "line 5", "cut off"},
		{mapHead + "0 1M +\n2M 2M +\n", "line 6", "missing or out of order"},
		{mapHead + "0 4M x\n", "line 5", "one of"},
		{mapHead + "0 4M +\n" + mapHead, "line 8", "second map"},

		{`{"offset":0,"length":1}`, "line 1", "not an array"},
		{`[[0,1]]`, "line 1", "not an array"},
		{`[{"offset":0,"length":1},]`, "line 1, entry 1", "comma"},
		{"// of 2026\n0 4096\n", "line 1", "starts with #"},
		{`[{"offset":0,"length":1}{"offset":1,"length":1}]`, "line 1, entry 1", "not an array"},
		{"[\n{\"offset\":0,\"length\":1},\n{\"offset\":1}]", "line 3, entry 2", "missing"},
		{`[{"start":0,"length":1,"data":true,"offset":9}]`, "line 1, entry 1", `"start" is not a key`},
		{`[{"offset":0,"length":1,"offset":9}]`, "line 1, entry 1", "twice"},
		{`[{"offset":0,"length":1,"exists":}]`, "line 1, entry 1", "no value"},
		{`[{"offset":0,"length":1,"exists":null}]`, "line 1, entry 1", "none of"},
		{`[{"offset":1e+17,"length":1}]`, "line 1, entry 1", "rounded"},
		{"[]\n[]", "line 2", "more after"},

		{"<html>", "line 1", "no element"},
		{"<extents></extents>", "line 1", "--format json"},
		{`<superblock data_block_size="128">` + "\n<device>", "line 2", "thin_dump"},
		{`<superblock data_block_size="128"/>`, "line 1", "no diff"},
		{`<superblock data_block_size="0">`, "line 1", "no pool"},
		{`<superblock>`, "line 1", "needs one data_block_size"},
		{`</>`, "line 1", "not the element"},
		{thinHead + `<moved begin="0" length="1"/>` + thinTail, "line 3", "no element"},
		{thinHead + `<different begin="0"/>` + thinTail, "line 3", "needs one length"},
		{thinHead + `<different begin="0" length="1K"/>` + thinTail, "line 3", "whole number"},
		{thinHead + `<different begin=0 length=1/>` + thinTail, "line 3", "in quotes"},
		{thinHead + `<different/>` + thinTail, "line 3", "no range"},
		{thinHead + `<different begin="281474976710656" length="1"/>` + thinTail, "line 3", "8 EiB"},
		{thinHead + "</superblock>", "line 3", "not the element"},
		{thinHead + "damage in mapping tree\n" + thinTail, "line 3", "not a tag"},
		{thinHead + thinTail + thinHead, "line 5", "more after"},
	} {
		_, err := Read(strings.NewReader(c.text), Changed, "")
		if err == nil || !strings.Contains(err.Error(), c.cause) || c.line != "" && !strings.HasPrefix(err.Error(), c.line+":") {
			t.Errorf("%.80q: got %v, want %s: %s", c.text, err, c.line, c.cause)
		}
	}
}

func TestALastLineThatLooksWholeNeedsNoLineBreak(t *testing.T) {
	for text, end := range map[string]int64{"0 4096": 4096, "offset,length\r\n0,1\r\n1M,64K": 1<<20 + 64<<10, "Offset Length Type\n0 100 data": 100} {
		if l, err := Read(strings.NewReader(text), Changed, ""); err != nil || l.End != end || !l.Unended {
			t.Errorf("%q gives %+v, %v", text, l, err)
		}
	}
}

func TestAListThatIsCutOffIsRefused(t *testing.T) {
	for _, sample := range samples {
		for n := range len(sample.text) - 1 {
			cut := sample.text[:n]
			if !sample.closed && strings.HasSuffix(cut, "\n") {
				continue // nothing shows it
			}
			if l, err := Read(strings.NewReader(cut), Changed, ""); err == nil && (sample.closed || !l.Unended) {
				t.Errorf("%q is accepted", cut)
			}
		}
		if sample.closed {
			expect(t, strings.NewReader(strings.TrimSpace(sample.text)), Changed, changes)
		}
	}
}

// once fails one time, and then says that the text has ended.
type once struct{ err error }

func (o *once) Read([]byte) (int, error) {
	err := o.err
	o.err = io.EOF
	return 0, err
}

func TestAFailedReadIsNeverTakenForTheEnd(t *testing.T) {
	failure := errors.New("the disk failed")
	for _, sample := range samples {
		for n := range len(sample.text) + 1 {
			r := io.MultiReader(strings.NewReader(sample.text[:n]), &once{failure})
			if _, err := Read(r, Changed, ""); !errors.Is(err, failure) {
				t.Fatalf("after %q: got %v", sample.text[:n], err)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, sample := range samples {
		f.Add([]byte(sample.text))
	}
	f.Add([]byte("\"size\";offset\r\n1.5 MiB;0x10 # a\n"))
	f.Add([]byte("\xff\xfe1\x00 \x002\x00\n\x00"))
	f.Fuzz(func(t *testing.T, text []byte) {
		l, err := Read(strings.NewReader(string(text)), Use(len(text)%2), "")
		if err != nil {
			if strings.ContainsFunc(err.Error(), func(r rune) bool { return r < ' ' }) {
				t.Fatalf("%q is not fit for a terminal", err)
			}
			return
		}
		defer l.Close()
		end := int64(-1)
		for _, s := range collect(t, l) {
			if s.start <= end || s.end <= s.start || s.start >= l.End || s.end > l.End && l.Kind != kindThin {
				t.Fatalf("%v follows %d in a list that ends at %d", s, end, l.End)
			}
			end = s.end
		}
	})
}
