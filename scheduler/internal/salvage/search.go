package salvage

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/table"
)

// A search reads one piece at a time. A failing piece is halved if its first, last
// or middle page can be read. Otherwise it is taken to be dead, which costs a few
// failed reads however long it is.
const (
	samples = 3
	// MaxDepth tries every page. Each step before it takes a sixteenth as much for dead.
	MaxDepth = 2
)

func (s *Salvage) page() int64 { return max(s.Link.Info.MinBlock, block.PageSize) }

// pageAt returns the page of the disk that has a byte, as far as it lies within bytes.
func (s *Salvage) pageAt(bytes journal.Span, at int64) journal.Span {
	start := at - (s.Job.Disks[s.Link.Side].Offset+at)&(s.page()-1)
	return journal.Span{Start: max(start, bytes.Start), End: min(start+s.page(), bytes.End)}
}

// searchFailed follows a read of r.Bytes that has failed on a side that is alive.
func (s *Salvage) searchFailed(r *table.Request) {
	if r.Search == nil {
		r.Search = &table.Search{}
	}
	search := r.Search
	switch {
	case search.Sampled.Len() > 0:
		search.Samples++
	case s.pageAt(r.Bytes, r.Bytes.Start) == r.Bytes && r.Refusals > s.pageRetries(r):
		giveUp(r, r.Bytes)
	case r.Bytes.Len() <= samples*s.page():
		s.split(search, r.Bytes, s.page())
	default:
		search.Sampled, search.Samples = r.Bytes, 0
	}
	if dead := search.Sampled; search.Samples == samples {
		search.Sampled, search.Samples = journal.Span{}, 0
		depth := s.Depth
		if r.Slot.Urgent { // a client waits for it
			depth = MaxDepth
		}
		if step := max(s.Job.BlockSize>>(4*depth), s.page()); dead.Len() > step {
			s.split(search, dead, step)
		} else {
			giveUp(r, dead)
		}
	}
	if !s.next(r) {
		s.Table.Retire(r)
	}
}

// Continues follows a read of r.Bytes that has succeeded, and reports whether r is queued for another.
func (s *Salvage) Continues(r *table.Request) bool {
	search := r.Search
	if search == nil || r.Slot.Fate != table.Proceed {
		return false
	}
	if whole := search.Sampled; whole.Len() > 0 {
		search.Sampled, search.Samples = journal.Span{}, 0
		middle := s.pageAt(whole, whole.Start+whole.Len()/2).Start
		search.Unread = append(search.Unread, journal.Span{Start: middle, End: whole.End}, journal.Span{Start: whole.Start, End: middle})
	}
	return s.next(r)
}

// split adds bytes to what is unread, in pieces that start on pages.
func (s *Salvage) split(search *table.Search, bytes journal.Span, step int64) {
	for bytes.Len() > 0 {
		start := s.pageAt(bytes, max(bytes.End-step+s.page()-1, bytes.Start)).Start
		search.Unread, bytes.End = append(search.Unread, journal.Span{Start: start, End: bytes.End}), start
	}
}

func (s *Salvage) next(r *table.Request) bool {
	search := r.Search
	switch whole, last := search.Sampled, len(search.Unread)-1; {
	case whole.Len() > 0:
		r.Bytes = s.pageAt(whole, [samples]int64{whole.Start, whole.End - 1, whole.Start + whole.Len()/2}[search.Samples])
	case last >= 0:
		r.Bytes, search.Unread = search.Unread[last], search.Unread[:last]
	default:
		return false
	}
	r.Tries, r.Refusals = 0, 0
	s.Table.Push(r)
	return true
}

// pageRetries spares a page in the middle of a dead area its retries.
func (s *Salvage) pageRetries(r *table.Request) int {
	if bad := r.Slot.Bad; len(bad) >= 2 && bad[len(bad)-1].Bytes.End == r.Bytes.Start && bad[len(bad)-2].Bytes.End == bad[len(bad)-1].Bytes.Start {
		return 0
	}
	return s.Retries
}

// RetriesFor returns how often a read that fails is worth trying again. Near damage, only a single page is.
func (s *Salvage) RetriesFor(r *table.Request) int {
	switch {
	case r.Search == nil && (!s.Wary() || r.Slot.Task != table.Block):
		return s.Retries
	case r.Search != nil && r.Search.Sampled.Len() == 0 && s.pageAt(r.Bytes, r.Bytes.Start) == r.Bytes:
		return s.pageRetries(r)
	}
	return 0
}
