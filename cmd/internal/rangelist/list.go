// Package rangelist reads the lists in which other tools say what has changed
// on a disk, or what is in use.
//
// A range that is misread is data that is not copied. So whatever has two
// readings is refused, and so is whatever shows signs of having been cut off.
package rangelist

import (
	"errors"
	"fmt"
	"io"
	"math"
)

// Use is what a list is given as. Some kinds of entry count for only one.
type Use uint8

// The uses.
const (
	Changed Use = iota
	Used
)

const (
	kindThin     = "thin_delta XML"
	kindRBDJSON  = "rbd diff JSON"
	kindRBDTable = "rbd diff table"
	kindMap      = "ddrescue map"
	kindPlain    = "offsets and lengths"

	knownKinds = "a list is thin_delta's XML, rbd diff's output, a ddrescue map, or lines of offset and length"
)

// limits bound what a list may cost.
type limits struct {
	ranges int64 // in a list
	run    int   // sorted in memory at a time, at 16 bytes each
}

// A list of the most ranges has 239 runs, whose buffers take 7.5 MiB in a merge.
var standard = limits{ranges: 250_000_000, run: 1 << 20}

// List is a set of byte ranges.
type List struct {
	// Kind names the form that the list had, in words for a user.
	Kind string
	// Ranges is how many ranges count for the list's use, before they are merged.
	Ranges int64
	// End is the size that a disk needs for the list to fit: the largest end of a
	// range, or the end of the file system that partclone has mapped. A thin volume
	// may end inside a pool's block, so Each may give a range that goes further.
	End int64
	// EndLine is the line that gave End. In JSON, which is one line, it is the entry.
	EndLine int64
	// Unended says that the last line looks whole, but has no line break to show it.
	Unended bool
	// MapStart and MapEnd bound what a ddrescue map describes, used or not. Other kinds leave them 0.
	MapStart, MapEnd int64
	// OfFileSystem says that the map is partclone's, whose bounds are those of one file system.
	OfFileSystem bool

	use    Use
	most   int64
	sorter sorter
}

// Read reads and checks all of a list, and tells its kind by its content. What
// does not fit in 16 MiB goes to a file in scratchDir that has no name.
func Read(r io.Reader, use Use, scratchDir string) (*List, error) {
	return read(r, use, scratchDir, standard)
}

func read(r io.Reader, use Use, scratchDir string, limit limits) (*List, error) {
	l := &List{use: use, most: limit.ranges, sorter: sorter{dir: scratchDir, runLength: limit.run}}
	err := l.parse(newInput(r))
	if err == nil {
		err = l.sorter.finish()
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Each calls do for the ranges in ascending order, and stops at its first error.
// No two ranges touch, and none is empty. It may be called any number of times.
func (l *List) Each(do func(start, end int64) error) error { return l.sorter.each(do) }

// Close frees the list's scratch file.
func (l *List) Close() error { return l.sorter.close() }

// parse passes the comments at the top, and hands the rest to the reader of its kind.
func (l *List) parse(in *input) error {
	rows := table{list: l, in: in}
	for {
		first, err := in.peek()
		switch {
		case errors.Is(err, io.EOF):
			return errors.New("the list is empty, as it would be if its command had failed: to say that there are no ranges, write []")
		case err != nil:
			return err
		case first == '<':
			return l.readThin(in)
		case first == '[' || first == '{':
			return l.readRBD(in)
		}
		line, _, err := in.next('\n')
		if err != nil {
			return err
		}
		cells := split(nil, line)
		switch {
		case len(cells) == 0:
			rows.comment(line)
		case isStatusLine(cells):
			return l.readMap(in, cells)
		default:
			return rows.read(cells)
		}
	}
}

// add takes a range that counts, from the line or entry that in has just given.
func (l *List) add(in *input, offset, length int64) error { return l.addLoose(in, offset, length, 0) }

// addLoose is add for a range whose last bytes, as many as slack, need not be on the disk.
func (l *List) addLoose(in *input, offset, length, slack int64) error {
	switch {
	case length == 0:
		return nil
	case offset > math.MaxInt64-length:
		return in.errorf("the range ends beyond 8 EiB")
	case l.Ranges == l.most:
		return in.errorf("the list has more than %d ranges, which is the limit", l.most)
	}
	l.Ranges++
	l.reach(in, offset+length-slack)
	if err := l.sorter.add(span{offset, offset + length}); err != nil {
		return fmt.Errorf("sorting the list: %w", err)
	}
	return nil
}

func (l *List) reach(in *input, end int64) {
	if end > l.End {
		l.End, l.EndLine = end, in.place()
	}
}
