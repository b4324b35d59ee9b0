package table

import (
	"slices"
	"testing"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// issue returns up to limit requests of at most length bytes.
func issue(t *Table, limit int, length int64) (issued []*Request, starts []int64) {
	t.Issue(transport.Source, false, func(*Request) int64 {
		if len(issued) == limit {
			return -1
		}
		return length
	}, func(r *Request) { issued, starts = append(issued, r), append(starts, r.Bytes.Start) })
	return issued, starts
}

func TestRequestsAreCutAndUrgentOnesGoFirstAlsoAfterALoss(t *testing.T) {
	var table Table
	table.Enqueue(table.Open(Block, transport.Source), transport.Read, journal.Span{End: 25})
	table.Read(Probe, transport.Source, journal.Span{Start: 90, End: 91}, make([]byte, 1))
	if _, starts := issue(&table, 3, 10); !slices.Equal(starts, []int64{90, 0, 10}) {
		t.Errorf("issued %v", starts)
	}
	lost := 0
	table.Reclaim(transport.Source, func(*Request) { lost++ })
	if _, starts := issue(&table, 9, 10); lost != 3 || !slices.Equal(starts, []int64{90, 0, 10, 20}) {
		t.Errorf("lost %d, then issued %v", lost, starts)
	}
}

func TestACancelledSlotKeepsItsBufferUntilTheEngineHasAnswered(t *testing.T) {
	var table Table
	table.Carve(make([]byte, 64), 64)
	s := table.Open(Block, transport.Source)
	table.Lend(s, 0)
	table.Enqueue(s, transport.Read, journal.Span{End: 64})
	issued, _ := issue(&table, 1, 10)
	if table.Cancel(Restart, (*Slot).HoldsBlocks); table.Finished() != nil {
		t.Fatal("finished with a request outstanding")
	}
	if table.Retire(table.Answered(issued[0].Tag)); table.Finished() != s || s.Fate != Restart {
		t.Fatal("not finished after its last answer")
	}
	if table.Close(s); table.FreeBuffers() != 1 || table.HoldsBlocks() {
		t.Error("the slot is still counted")
	}
}
