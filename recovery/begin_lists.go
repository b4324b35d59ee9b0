package recovery

import (
	"errors"
	"fmt"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
)

// maxUnmapped is where a file system's map stops passing for that of the source. A file system may
// end a little before its partition does, and the first partition of a disk usually starts this far in.
const maxUnmapped = 1 << 20

// fit holds new lists against the source, once its length is known. A misfit has the class given.
func (s *Session) fit(lists journal.Lists, class error) error {
	if s.job.Unbounded {
		return nil
	}
	start, size := s.job.Disks[src].Offset, s.loop.Info(src).Size
	for i, list := range [...]journal.List{lists.Changed, lists.Used} {
		flag, scope := [...]string{"--changed", "--used"}[i], list.Scope
		if size >= 0 && list.End > size {
			return misfit(class, fmt.Errorf("the %s list does not fit the source: its entry or line %d reaches to byte %d, and the source has %d",
				flag, list.Line, list.End, size))
		}
		unmapped := s.job.Length - max(min(start+s.job.Length, scope.Bytes.End)-max(start, scope.Bytes.Start)-scope.Gaps, 0)
		if scope == (journal.Scope{}) || unmapped == 0 || scope.OfFileSystem && unmapped < maxUnmapped { // its margins cover that
			continue
		}
		short := &MapError{Flag: flag, Fate: [...]string{"unchanged", "zero"}[i], Scope: scope, UnmappedBytes: unmapped}
		if scope.OfFileSystem {
			return misfit(class, short)
		}
		s.warn(fmt.Sprintf("%v, which counts as %s", short, short.Fate))
	}
	return nil
}

// refuseUnscoped refuses a list that a version without turns may have recorded. That kept no
// bounds of a map, so a list which ends well before the source does may be one partition's.
func (s *Session) refuseUnscoped(state *journal.State, size int64) error {
	used := state.Course.SyncLists.Used
	if state.Course.Turn > 0 || s.decision.request.Used != nil || used.ID == 0 || used.Scope != (journal.Scope{}) || size-used.End < maxUnmapped {
		return nil
	}
	return misfit(ErrRefused, errors.New("the --used list of the unfinished sync has never been held against the source: give it to sync again"))
}

// vouchForSource makes sure that the source is the disk of the last pass, before a list or a bitmap is
// taken to have all its changes. Where the two leave out a witness, the source must still have it.
// It returns why the changes are not to be gone by, or "".
func (s *Session) vouchForSource(state *journal.State, changed journal.List, bitmap bool) (doubt string, err error) {
	plan := scheduler.Plan{Sides: [2]scheduler.Scrutiny{src: scheduler.AnyDisk}}
	for w := range state.Witnesses.All() {
		listed, offset := journal.Span{}, s.job.Disks[src].Offset
		if changed.ID != 0 {
			if listed, err = s.store.NextListed(changed, offset+w.Bytes.Start); err != nil {
				return "", err
			}
		}
		if state.ConfirmedAt(s.job.BlockAt(w.Bytes.Start)) && !listed.Overlaps(journal.Span{Start: offset + w.Bytes.Start, End: offset + w.Bytes.End}) {
			plan.Spots = append(plan.Spots, scheduler.Spot{Side: src, Witness: w, AskBitmap: bitmap})
		}
	}
	if err := s.run(plan); err != nil {
		return "", err
	}
	var read, telling, differed int
	for _, spot := range plan.Spots {
		if spot.Failed || spot.Marked {
			continue
		}
		if read++; spot.Witness.Sum != (journal.Sum{}) || spot.Differs {
			telling++
		}
		if spot.Differs {
			differed++
		}
	}
	vouched := s.decision.request.instant
	switch moved, others := s.moved(src) && !vouched, telling-differed; {
	case moved && differed > others, !vouched && differed >= 3 && differed >= 9*others:
		return "", scheduler.Classify(ErrUnrelated, misfit(scheduler.ErrDiffers, fmt.Errorf(
			"the source is not the disk that this job has copied, or the changes are not all that it has had: %d of %d sampled pages outside them differ",
			differed, telling)))
	case differed > 0:
		return "the source differs from the last pass in places that are not listed as changed", nil
	case moved && read == 0:
		return "nothing that is left out of the changes shows that the new source is the job's disk", nil
	}
	return "", nil
}

// vouchForBitmap drops a bitmap that is known to miss changes.
func (s *Session) vouchForBitmap(bitmap *string) []journal.Event {
	flaw := s.loop.Info(src).BitmapFlaw
	if *bitmap == "" || flaw == "" {
		return nil
	}
	warning := s.note("warning", "the bitmap %q may miss changes, because %s: reading the whole source", *bitmap, flaw)
	*bitmap = ""
	return []journal.Event{warning}
}

// samples is how many blocks beside the listed ones, and how many more elsewhere, vouch for an older copy.
const samples, leastSamples = 16, 4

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
