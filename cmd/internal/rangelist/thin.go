package rangelist

import (
	"bytes"
	"math"
	"slices"
)

const sectorBytes = 512

// thinChildren is the grammar of thin_delta's output. With --verbose, the four
// kinds of difference hold ranges. Without it, each is a range itself.
var thinChildren = map[string][]string{
	"":           {"superblock"},
	"superblock": {"diff"},
	"diff":       {"same", "different", "left_only", "right_only"},
	"same":       {"range"},
	"different":  {"range"},
	"left_only":  {"range"},
	"right_only": {"range"},
}

// thinReader reads the difference between two thin volumes.
//
// As a list of changes, it is every block but those that both share. As a list of
// what is used, it is every block that either has, so the source may be either.
type thinReader struct {
	list       *List
	in         *input
	open       []string // the elements that the next tag is in, after ""
	blockBytes int64
	hasDiff    bool
	hasRange   bool // the difference that is open has had one
}

func (l *List) readThin(in *input) error {
	l.Kind = kindThin
	r := thinReader{list: l, in: in, open: []string{""}}
	for {
		t, found, err := nextTag(in)
		done := len(r.open) == 1 && r.hasDiff
		switch {
		case err != nil:
			return err
		case !found && done:
			return nil
		case !found:
			return in.errorf("the list is cut off: </superblock> is missing")
		case done:
			return in.errorf("there is more after the end of the list: give one list, and nothing else")
		}
		if t.opens {
			if err := r.enter(t); err != nil {
				return err
			}
		}
		if t.closes {
			if err := r.leave(t); err != nil {
				return err
			}
		}
	}
}

func (r *thinReader) enter(t tag) (err error) {
	parent := r.open[len(r.open)-1]
	allowed := thinChildren[parent]
	at := slices.IndexFunc(allowed, func(name string) bool { return name == string(t.name) })
	if at < 0 {
		return r.stranger(t)
	}
	name := allowed[at]
	r.open = append(r.open, name)
	switch name {
	case "superblock":
		sectors, err := r.number(t, "data_block_size")
		if err == nil && (sectors == 0 || sectors > math.MaxUint32) {
			return r.in.errorf("no pool has a data_block_size of %d sectors", sectors)
		}
		r.blockBytes = sectors * sectorBytes
		return err
	case "diff":
		r.hasDiff = true
		return nil
	case "range":
		return r.addRange(t, parent)
	}
	if r.hasRange = false; len(t.attributes) == 0 {
		return nil
	}
	return r.addRange(t, name)
}

func (r *thinReader) stranger(t tag) error {
	switch string(t.name) {
	case "device", "def":
		return r.in.errorf("this is from thin_dump: give the output of thin_delta")
	case "extents":
		return r.in.errorf("this is rbd's XML: give the output of rbd diff --format json")
	}
	return r.in.errorf("thin_delta writes no element %s here: %s", quote(t.name), knownKinds)
}

func (r *thinReader) leave(t tag) error {
	name := r.open[len(r.open)-1]
	switch {
	case name == "" || name != string(t.name):
		return r.in.errorf("%s is closed, but is not the element that is open", quote(t.name))
	case name == "superblock" && !r.hasDiff:
		return r.in.errorf("there is no diff in the superblock: give the output of thin_delta")
	case r.open[len(r.open)-2] == "diff" && !r.hasRange:
		return r.in.errorf("%s has no range", name)
	}
	r.open = r.open[:len(r.open)-1]
	return nil
}

func (r *thinReader) addRange(t tag, difference string) error {
	r.hasRange = true
	begin, err := r.number(t, "begin")
	if err != nil {
		return err
	}
	length, err := r.number(t, "length")
	switch {
	case err != nil:
		return err
	case max(begin, length) > math.MaxInt64/r.blockBytes:
		return r.in.errorf("the range ends beyond 8 EiB")
	case difference == "same" && r.list.use == Changed:
		return nil
	}
	return r.list.addLoose(r.in, begin*r.blockBytes, length*r.blockBytes, r.blockBytes-sectorBytes)
}

func (r *thinReader) number(t tag, name string) (int64, error) {
	text, err := t.attribute(name)
	if err != nil {
		return 0, r.in.errorf("%s %w", t.name, err)
	}
	n, err := count(bytes.TrimSpace(text))
	if err != nil {
		return 0, r.in.errorf("the %s %w", name, err)
	}
	return n, nil
}
