package recovery

import (
	"cmp"

	"nbdcpy/journal"
)

// eventsPerBatch bounds the memory that a long list takes on its way into the journal.
const eventsPerBatch = 64

// nameLists returns the lists that the request brings, as the journal is to name them.
func (d *Decision) nameLists() (lists journal.Lists) {
	id := d.Intent.UnusedListID()
	if r := d.request.Changed; r != nil {
		lists.Changed = r.name(id)
	}
	if r := d.request.Used; r != nil {
		lists.Used = r.name(id + 1)
	}
	return lists
}

// settleLists takes the lists that a request about an existing job brings, or holds them against the job's.
func (s *Session) settleLists(course *journal.Course) error {
	d, r := &s.decision, &s.decision.request
	if !d.Idle() {
		if err := s.checkLists(course); err != nil {
			return err
		}
	}
	switch {
	case r.Verb == Sync:
		return s.takeLists(&d.Intent.SyncLists, r.Changed, r.Used)
	case r.Used != nil:
		return sameUsed(r.Used, cmp.Or(d.Intent.SyncLists.Used, d.Intent.Lists.Used))
	}
	return nil
}

// takeLists stores those of a request's lists that are named, and completes their names.
func (s *Session) takeLists(lists *journal.Lists, changed, used *Ranges) error {
	if changed == nil && used == nil {
		return nil
	}
	err := s.store.Append([]journal.Event{{Kind: journal.Prune}})
	for i, list := range [...]*journal.List{&lists.Changed, &lists.Used} {
		if ranges := [...]*Ranges{changed, used}[i]; err == nil && ranges != nil && list.ID != 0 {
			list.Taken = s.config.Now().UnixNano()
			err = write(ranges.all(true), list, s.store.Append)
		}
	}
	return err
}

func write(each eachRange, list *journal.List, store func([]journal.Event) error) error {
	var batch []journal.Event
	w := journal.ListWriter{List: *list, Emit: func(e journal.Event) { batch = append(batch, e) }}
	err := each(func(start, end int64) (err error) {
		if w.Add(journal.Span{Start: start, End: end}); len(batch) == eventsPerBatch {
			err, batch = store(batch), nil
		}
		return err
	})
	if err != nil {
		return err
	}
	w.Close()
	*list = w.List
	return store(batch)
}

// sameUsed refuses a list of used ranges that is not the job's. An earlier version added no margins.
func sameUsed(given *Ranges, has journal.List) error {
	for _, margins := range []bool{true, false} {
		var list journal.List
		if err := write(given.all(margins), &list, func([]journal.Event) error { return nil }); err != nil || has.ID != 0 && list.Sum == has.Sum {
			return err
		}
	}
	return refuse("the job was not started with this --used list; sync --used takes a new one")
}

// checkLists makes sure that the journal still has the whole of the lists that the work may go by.
func (s *Session) checkLists(course *journal.Course) error {
	for _, list := range [...]journal.List{course.Lists.Changed, course.Lists.Used, course.SyncLists.Changed, course.SyncLists.Used} {
		if err := s.store.CheckList(list); err != nil {
			return err
		}
	}
	return nil
}

// useChanges adds the pass's changes to the used ranges, since what has been written matters.
func (s *Session) useChanges() error {
	course := s.store.State().Course
	lists := [...]journal.List{course.Lists.Used, course.Lists.Changed}
	if lists[0].ID == 0 || lists[1].ID == 0 {
		return nil
	}
	both := Ranges{Each: s.stored(lists[0]), More: &Ranges{Each: s.stored(lists[1])}}
	merged := journal.Lists{Used: journal.List{ID: course.UnusedListID()}}
	if err := s.takeLists(&merged, nil, &both); err != nil || merged.Used.Sum == lists[0].Sum {
		return err
	}
	return s.loop.Append(s.steer(func(c *journal.Course) { c.Lists.Used = merged.Used }))
}

// stored gives the ranges of a list that the journal has.
func (s *Session) stored(list journal.List) eachRange {
	return func(do func(start, end int64) error) error {
		for pos := int64(0); ; {
			next, err := s.store.NextListed(list, pos)
			if err != nil || next.Len() == 0 {
				return err
			}
			if err := do(next.Start, next.End); err != nil {
				return err
			}
			pos = next.End
		}
	}
}
