package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// A pass with a list of changes confirms the blocks that it leaves out, unread.

// stretchRuns bounds the runs of listed blocks that are in hand at once, and so the memory.
const stretchRuns = 128 << 10

// speaksFor returns the blocks whose changes the pass's list tells: those that the pass
// before confirmed, or in a first pass those that an older copy had.
func (s *Session) speaksFor(state *journal.State) journal.RangeMap[bool] {
	if state.Course.Lists.Changed.ID == 0 {
		return journal.RangeMap[bool]{}
	}
	return s.lastPass(state)
}

func (s *Session) lastPass(state *journal.State) journal.RangeMap[bool] {
	blocks := s.blocks(state, func(mark journal.Mark) bool { return mark.Content != journal.Uncertain && mark.Pass+1 == s.job.Pass })
	if inherited := state.Course.Inherited; s.job.Pass == 1 && inherited < s.job.Length {
		blocks.Clear(journal.Span{Start: s.job.BlockAt(inherited), End: s.job.Blocks().End})
	}
	return blocks
}

// nextListed returns the first run of blocks from one on that the list of changes touches.
func (s *Session) nextListed(list journal.List, from int64) (journal.Span, error) {
	offset, end := s.job.Disks[src].Offset, s.job.Blocks().End
	bytes, err := s.store.NextListed(list, offset+s.job.Bytes(journal.Span{Start: from}).Start)
	if err != nil || from >= end || bytes.Start-offset >= s.job.Length {
		return journal.Span{Start: end, End: end}, err
	}
	return journal.Span{Start: max(s.job.BlockAt(max(bytes.Start-offset, 0)), from), End: s.job.BlockAt(min(bytes.End-offset, s.job.Length)-1) + 1}, nil
}

// keepUnlisted deals with the next stretch of the disk, and returns where that ends.
func (s *Session) keepUnlisted(from int64) (end int64, err error) {
	state := s.store.State()
	known, keep := s.speaksFor(state), journal.Event{Kind: journal.Keep}
	if known.Len() == 0 {
		return s.job.Blocks().End, nil
	}
	if s.job.Pass == 1 { // it has no checksum, and verify compares it with the source
		keep = journal.Event{Kind: journal.Confirm, Content: journal.Cloned}
	}
	var events []journal.Event
	for end = from; end < s.job.Blocks().End && len(events) < stretchRuns; {
		listed, err := s.nextListed(state.Course.Lists.Changed, end)
		if err != nil {
			return 0, err
		}
		for keep.Span = range known.Within(journal.Span{Start: end, End: listed.Start}) {
			events = append(events, keep)
		}
		end = listed.End
	}
	return end, s.loop.Append(events...)
}

// survey turns the source's dirty bitmap into the pass's list of changes. It confirms,
// without reading them, the blocks that the last pass confirmed and the bitmap leaves unmarked.
func (s *Session) survey() error {
	if err := s.loop.Append(journal.Event{Kind: journal.Prune}); err != nil {
		return err
	}
	if err := s.run(scheduler.Plan{Mode: scheduler.Survey, Sides: bothByWitnesses, Blocks: s.lastPass(s.store.State())}); err != nil {
		return err
	}
	s.job.Bitmap = ""
	return s.loop.Append(s.define())
}
