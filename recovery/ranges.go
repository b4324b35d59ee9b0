package recovery

import (
	"cmp"
	"errors"
	"iter"
	"math"

	"nbdcpy/journal"
)

// Ranges is a list of the source disk's bytes that comes with a request.
type Ranges struct {
	// Each calls do for each range, in ascending order and without overlaps.
	Each func(do func(start, end int64) error) error
	// End is the largest end of a range, and Line where its file has that.
	End, Line int64
	// Scope is what the list describes, if it is a map.
	Scope journal.Scope
	// More, if set, counts together with this one.
	More *Ranges
}

type eachRange = func(do func(start, end int64) error) error

// name describes all the lists as one. Unless each is a map, they stand for the whole disk.
func (r *Ranges) name(id uint32) journal.List {
	list := journal.List{ID: id}
	var mapped journal.RangeMap[bool]
	maps := true
	for ; r != nil; r = r.More {
		if r.End > list.End {
			list.End, list.Line = r.End, r.Line
		}
		mapped.Set(r.Scope.Bytes, true)
		maps, list.Scope.OfFileSystem = maps && r.Scope.Bytes.Len() > 0, list.Scope.OfFileSystem || r.Scope.OfFileSystem
	}
	if !maps {
		list.Scope = journal.Scope{}
		return list
	}
	hull := &list.Scope.Bytes
	for bytes := range mapped.All() {
		if hull.End == 0 {
			hull.Start = bytes.Start
		}
		hull.End = bytes.End
	}
	list.Scope.Gaps = hull.Len() - mapped.Total()
	return list
}

// all gives the ranges of all the lists. With margins, they include what lies just outside
// a file system's map: NTFS, for one, keeps a copy of its boot sector behind its last cluster.
func (r *Ranges) all(margins bool) eachRange {
	each := r.Each
	if bytes := r.Scope.Bytes; margins && r.Scope.OfFileSystem {
		each = union(each, func(do func(start, end int64) error) error {
			return cmp.Or(do(max(bytes.Start-maxUnmapped, 0), bytes.Start), do(bytes.End, bytes.End+min(maxUnmapped, math.MaxInt64-bytes.End)))
		})
	}
	if r.More != nil {
		return union(each, r.More.all(margins))
	}
	return each
}

var errEnough = errors.New("no more ranges are wanted")

// union gives what is in either list, in ascending order and without overlaps.
func union(one, other eachRange) eachRange {
	return func(do func(start, end int64) error) error {
		var failure error
		next, stop := iter.Pull(func(yield func(journal.Span) bool) {
			failure = other(func(start, end int64) error {
				if !yield(journal.Span{Start: start, End: end}) {
					return errEnough
				}
				return nil
			})
		})
		defer stop()
		var pos int64
		give := func(start, end int64) error {
			if start = max(start, pos); start >= end {
				return nil
			}
			pos = end
			return do(start, end)
		}
		ahead, more := next()
		catchUp := func(until int64) (err error) {
			for ; err == nil && more && ahead.Start <= until; ahead, more = next() {
				err = give(ahead.Start, ahead.End)
			}
			return err
		}
		err := one(func(start, end int64) error {
			if err := catchUp(start); err != nil {
				return err
			}
			return give(start, end)
		})
		if err == nil {
			err = catchUp(math.MaxInt64)
		}
		return cmp.Or(err, failure)
	}
}
