package journal

import (
	"bytes"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// format1 holds a record of each kind in that format. Journals on users' disks
// depend on these bytes.
var format1 = map[string]string{
	"b\x00\x00\x00\x00\x00\x40\x10\x00": "0000000000001000 00000005",
	"h\x00\x00\x00\x00\x00\x00\x00\x00": "0000000000000000 000000003b9aca02 00000001 74 00000001 73 00000001 78",
	"j": "00000002 6964 00000002 2f64 00000001 6d 000000003b9aca02 0000000020000000 0000000000100000 00000001 00 01 01 00" +
		"00000001 41 ffffffffffffffff 0000000000000000 00000001 00000001 61" +
		"00000001 42 0000000000000007 0000000000100000 00000002 00000001 62 00000001 63" +
		"00000002 00000001 61 00000000 00000001 6b 00000001 76",
	"m\x00\x00\x00\x00\x00\x00\x00\x01": "0000000000000001 04 00000001",
	"m\x00\x00\x00\x00\x00\x00\x00\x02": "0000000000000001 03 00000001",
	"m\x00\x00\x00\x00\x00\x00\x01\x01": "00000000000000ff 01 00000001",
	"m\x00\x00\x00\x00\x00\x00\x01\x03": "0000000000000002 02 00000001",
	"n":                                 "0000000000000001 0000000000000001",
	"r": "0000000000000001 0000000000000002 0000000000000003 0000000000000004" +
		"00000001 75 0000000000000005 0000000000000006 00000000 0000000000000000 0000000000000000 01 00 00000001 76 00000001 65",
	"s":                                 "0000000000000000 0000000000000002 0000000000000003 05",
	"t\x00\x00\x00\x00\x00\x00\x00\x00": "0000000000000000 0000000000000003 0000000000000005 02",
	"v\x00\x00\x00\x00\x00\x00\x00\x02": "0000000000000001 02",
	"w":                                 "0000000000100000 0000000000101000 0000000000000008 0000000000000009" + strings.Repeat("00", 31*32),
	"x\x00\x00\x00\x00\x00\x00\x00\x01": "02 000000000000000a 000000000000000b",
}

// pinned is the same for format 2. A change, other than a new field of the
// course, needs a new format.
var pinned = func() map[string]string {
	records := maps.Clone(format1)
	witness := "0000000000100000 0000000000101000 0000000000000008 0000000000000009"
	records["w"] += witness + strings.Repeat("00", 7*32)
	records["k"] = "01 02" + "01 00000008 000000003b9aca02" +
		"02 00000023 01 00 00 00000001 62 00000001 64 00000001 6e 00000001 00000001 77 00000000 00000000" +
		"03 0000001b 01 01 01" + strings.Repeat("00000000", 6) + "04 00000001 01" + "05 00000001 01" +
		"06 00000015 00000001 69 0000000000000002 0000000000000003" + "08 00000001 01" +
		"10 00000009 0000000000000007 01" +
		"11 00000064" + strings.Repeat("00", 75) + "0000000000000001 0000000000000009 0000000000000002 01" +
		"12 00000001 01"
	return records
}()

func unhex(t testing.TB, text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	must(t, err)
	return data
}

func TestTheFormatIsPinned(t *testing.T) {
	job := testJob(512)
	job.Bitmap, job.Ranged, job.Disks[1].Offset = "m", true, BlockSize
	mem := vfs.NewMem()
	s := mustOpenOn(t, mem, createNew)
	commit(t, s, []Event{
		{Kind: Define, Job: job},
		{Kind: Claim, Span: Span{0, 259}},
		{Kind: Confirm, Span: Span{0, 2}, Content: Cloned},
		{Kind: Confirm, Span: Span{257, 259}, Content: Summed, Sums: []Sum{{}, {10, 11}}},
		{Kind: Own, Span: Span{0, 1}},
		{Kind: Transition, Span: Span{2, 3}, Stage: Written},
		{Kind: Attest, Witness: Witness{Span{BlockSize, BlockSize + 4096}, Sum{8, 9}}, Changed: true},
		{Kind: Unreadable, Span: Span{4 * BlockSize, 4*BlockSize + 4096}, Errno: syscall.EIO},
		{Kind: Check, Span: Span{1, 2}, Verdict: Damaged},
		{Kind: Tally, Summary: &Summary{1, 2, 3, 4, [2]Link{{"u", 5, 6}}, true, "v", "e", false}},
		{Kind: Steer, Course: &Course{
			Kind: Served, Stage: Copied, Completed: time.Unix(1, 2),
			Sync:  Order{Asked: true, Disks: [2]Disk{{Name: "n", Words: []string{"w"}}}, Dir: "d", Bitmap: "b"},
			Check: Order{Asked: true, Compare: true, Repair: true}, ThenVerify: true, AllowChanges: true,
			Stamps: [2]Stamp{{"i", 2, 3}}, Used: true, Turn: 7, Unsealed: true, Provisional: true, SyncLists: Lists{Used: List{Scope: Scope{Span{1, 9}, 2, true}}},
		}},
		{Kind: Remark, Note: &Note{time.Unix(1, 2), "t", "s", "x"}},
	})
	commit(t, s, []Event{{Kind: Transition, Span: Span{3, 5}, Stage: Reading}})
	it, err := s.db.NewIter(nil)
	must(t, err)
	defer it.Close()
	records := 0
	for it.First(); it.Valid(); it.Next() {
		if records++; !bytes.Equal(it.Value(), unhex(t, pinned[string(it.Key())])) {
			t.Errorf("key %q holds %x", it.Key(), it.Value())
		}
	}
	if records != len(pinned) {
		t.Errorf("%d records, want %d", records, len(pinned))
	}
	for _, path := range []string{"nbdcpy.format-2", "nbdcpy.pebble/SEAL", "nbdcpy.pebble/marker.format-version.000001.020"} {
		_, err := mem.Stat(memDir + "/" + path)
		must(t, err)
	}
	if got := (seal{1, logPosition{2, 3}, true}).encode(); !bytes.Equal(got, unhex(t, "0000000000000001 0000000000000002 0000000000000003 01 4714178a")) {
		t.Errorf("a seal is %x", got)
	}
}

// FuzzRecords replaces or adds one record, and uses whatever state then loads.
func FuzzRecords(f *testing.F) {
	for key, value := range pinned {
		f.Add(key, unhex(f, value))
	}
	f.Fuzz(func(t *testing.T, key string, value []byte) {
		records := map[string][]byte{}
		for key, value := range pinned {
			records[key] = unhex(t, value)
		}
		records[key] = value
		l := loader{state: &State{}}
		for _, key := range slices.Sorted(maps.Keys(records)) {
			if key < string(keySums) && l.record([]byte(key), records[key]) != nil {
				return
			}
		}
		if l.finish() != nil {
			return
		}
		var total int64
		for span := range l.state.ConfirmedRanges() {
			total += span.Len()
		}
		if total != l.state.ConfirmedBytes() || total > l.state.Job.Length {
			t.Fatalf("ranges of %d bytes, a count of %d, a length of %d", total, l.state.ConfirmedBytes(), l.state.Job.Length)
		}
		for span, stage := range l.state.Inflight() {
			if span.Len() <= 0 || stage.String() == "" {
				t.Fatalf("%v is inflight", span)
			}
		}
	})
}

func FuzzSumPage(f *testing.F) {
	f.Add(unhex(f, "02 000000000000000a 000000000000000b"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second sumPage
		in, out := reader(data), codec{}
		if in.sumPage(&first); in.exhausted() != (len(data)%17 == 0) {
			t.Fatalf("%d bytes accepted: %t", len(data), in.exhausted())
		}
		out.sumPage(&first)
		in = reader(out.buf)
		if in.sumPage(&second); first != second {
			t.Fatal("the page changed when written and read")
		}
	})
}

func FuzzSealAndLog(f *testing.F) {
	f.Add(seal{1, logPosition{2, 3}, true}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if s := decodeSeal(data); s != (seal{}) && !bytes.Equal(s.encode(), data) {
			t.Fatalf("read %+v", s)
		}
		if intact, _ := scanLog(data, 0); intact >= len(data)+chunkHeader {
			t.Fatalf("%d of %d bytes are intact", intact, len(data))
		}
	})
}
