package recovery

import (
	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// A pass with a list of changes confirms the blocks that it leaves out, unread.

const (
	// stretchRuns bounds the runs of listed blocks that are in hand at once, and so the memory.
	stretchRuns = 128 << 10
	// samples is how many blocks beside the listed ones, and how many more elsewhere, vouch for an older copy.
	samples, leastSamples = 16, 4
)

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

// vouchForCopy samples an older copy outside the list of changes, before any of it is
// taken on trust. Unless all of that matches the source, the list is dropped.
func (s *Session) vouchForCopy() error {
	state := s.store.State()
	known := s.speaksFor(state)
	if s.job.Pass > 1 || known.Len() == 0 || state.BytesWith(journal.Cloned) > 0 {
		return nil
	}
	if err := s.runCopy(journal.RangeMap[bool]{}, state); err != nil { // which flushes it
		return err
	}
	plan, list, end := scheduler.Plan{Mode: scheduler.Compare, Sides: bothByWitnesses, Samples: true}, state.Course.Lists.Changed, s.job.Blocks().End
	// The neighbours of a change are likely to have data, however sparse the disk is.
	for i, next := int64(0), int64(0); i < 2*samples; i++ {
		n := next
		if i >= samples {
			n = (i - samples) * end / samples
		}
		listed, err := s.nextListed(list, n)
		if err != nil {
			return err
		}
		if ok, _ := known.At(n); ok && listed.Start > n {
			plan.Blocks.Set(journal.Span{Start: n, End: n + 1}, true)
		}
		next = listed.End
	}
	if err := s.run(scheduler.Plan{Mode: scheduler.Count, Sides: plan.Sides, Blocks: plan.Blocks}); err != nil {
		return err
	}
	why := "too little data is left out of the changes to check the destination by"
	if s.config.Tuning.Allocated {
		why = "--allocated must fill holes wherever they are"
	} else if s.loop.Progress().DataBytes > 0 && plan.Blocks.Total() >= min(leastSamples, end/2) {
		if err := s.run(plan); err != nil {
			return err
		}
		if !s.loop.Progress().Differs && !s.store.State().Course.FlushFailed {
			return nil
		}
		why = "the destination differs from the source in places that are not listed as changed"
	}
	return s.loop.Append(s.steer(func(c *journal.Course) { c.Lists.Changed = journal.List{} }), s.note("warning", "%s, so all of it is compared", why))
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
