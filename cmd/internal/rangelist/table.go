package rangelist

import (
	"bytes"
	"errors"
	"regexp"
)

// oneNumber matches a row that may instead be one number with a mark for thousands.
var oneNumber = regexp.MustCompile(`^[1-9]\d{0,2},\d{3}$`)

// table reads lines of offset and length. With a third column of "data" or
// "zero", they are what rbd diff prints.
type table struct {
	list *List
	in   *input

	columns columns // of no width until a header or a row has told
	hinted  columns // what a comment at the top says
	doubt   error   // what such a comment says against reading bytes and lengths
}

// comment notes a line before the first row, since people put headers in comments.
func (t *table) comment(line []byte) {
	line = bytes.TrimSpace(line)
	hinted, err := parseHeader(string(line))
	if errors.Is(err, errNoHeader) && unitRemark.Match(line) {
		err = errUnit
	}
	if err == nil {
		t.hinted = hinted
	} else if !errors.Is(err, errNoHeader) && t.doubt == nil {
		t.doubt = t.in.errorf("the comment %s %w, and remove the comment", quote(line), err)
	}
}

// read takes the first row, and reads the others.
func (t *table) read(cells [][]byte) (err error) {
	if t.doubt != nil {
		return t.doubt
	}
	lone := t.loneNumber(cells)
	for first := true; len(cells) > 0; first = false {
		t.list.Unended = t.in.cutOff && t.looksWhole(cells)
		if t.in.cutOff && !t.list.Unended && (!first || digits(cells[0]) > 0) {
			break
		}
		if err := t.row(cells); err != nil {
			return err
		}
		if lone != nil && t.loneNumber(cells) == nil {
			lone = nil
		}
		if cells, err = t.in.nextRow(cells); err != nil {
			return err
		}
	}
	if t.in.cutOff && !t.list.Unended {
		return t.in.errorf("the last line has no line break, so the list may be cut off: if it is whole, end it with one")
	}
	if t.columns.width == 0 {
		return t.in.errorf("the list has neither a header nor a range")
	}
	t.list.Kind = kindPlain
	if t.columns.exists >= 0 {
		t.list.Kind = kindRBDTable
	}
	return lone
}

// looksWhole judges a last row without a line break, as many editors save it. A
// number that has lost digits is seldom a whole number of sectors.
func (t *table) looksWhole(cells [][]byte) bool {
	const sector = 512
	last := cells[len(cells)-1]
	if len(cells) < max(t.columns.width, 2) || !hasNumber(cells) {
		return false
	}
	if _, known := exists(last); known && len(cells) > 2 {
		return true
	}
	n, err := size(last)
	return err == nil && n > 0 && n%sector == 0
}

// loneNumber is the refusal for a list in which every row is like 524,288.
func (t *table) loneNumber(cells [][]byte) error {
	if t.hinted.width > 0 || len(cells) != 2 || !oneNumber.Match(bytes.TrimSpace(t.in.last)) {
		return nil
	}
	return t.in.errorf("%s may be one number or two: put the header offset,length above it", quote(t.in.last))
}

func (t *table) row(cells [][]byte) error {
	if !hasNumber(cells) {
		return t.header(cells)
	}
	if t.columns.width == 0 {
		t.columns = t.hinted
	}
	if t.columns.width == 0 {
		t.columns = columns{offset: 0, length: 1, exists: -1, width: 2}
		if len(cells) == 3 {
			if _, known := exists(cells[2]); known {
				t.columns.exists, t.columns.width = 2, 3
			}
		}
	}
	// A remark that starts with a digit may be part of a number with marks for thousands.
	if last := len(cells) - 1; t.columns.remarks && last == t.columns.width && digits(cells[last]) == 0 {
		cells = cells[:last]
	}
	if len(cells) != t.columns.width {
		return t.misfit(cells)
	}
	offset, err := size(cells[t.columns.offset])
	if err != nil {
		return t.in.errorf("the offset %w", err)
	}
	length, err := size(cells[t.columns.length])
	if err != nil {
		return t.in.errorf("the length %w", err)
	}
	if t.columns.exists < 0 {
		return t.list.add(t.in, offset, length)
	}
	return t.list.addRBD(t.in, offset, length, cells[t.columns.exists])
}

func hasNumber(cells [][]byte) bool {
	for _, cell := range cells {
		if digits(cell) > 0 {
			return true
		}
	}
	return false
}

// header takes a line of words. Lists that were joined repeat theirs.
func (t *table) header(cells [][]byte) error {
	line := bytes.TrimSpace(t.in.last)
	if t.columns.width == 0 && len(line) <= len("sep=;") && bytes.HasPrefix(line, []byte("sep=")) {
		return nil // a note for Excel
	}
	found, err := parseHeader(string(bytes.Join(cells, []byte{' '})))
	switch {
	case failedCell.Match(line):
		return t.in.errorf("%s has a spreadsheet's error in place of a number", quote(line))
	case errors.Is(err, errNoHeader) && t.columns.width > 0:
		return t.in.errorf("%s is not a range: remove it, or put # before it", quote(line))
	case errors.Is(err, errNoHeader):
		return t.in.errorf("%s is neither a range nor a header such as offset,length: %s", quote(line), knownKinds)
	case err != nil:
		return t.in.errorf("the header %s %w", quote(line), err)
	case t.columns.width > 0 && found != t.columns:
		return t.in.errorf("the header %s does not match the lines before it: give all lines the same columns", quote(line))
	}
	t.columns = found
	return nil
}

func (t *table) misfit(cells [][]byte) error {
	line := quote(bytes.TrimSpace(t.in.last))
	switch {
	case len(cells) == 3 && isBlockStatus(cells[2]):
		return t.in.errorf("%s is from a ddrescue map, but no status line came before it: give the whole map", line)
	case bytes.HasPrefix(cells[0], []byte("//")):
		return t.in.errorf("%s is not a range: a comment starts with #", line)
	case t.columns.exists >= 0:
		return t.in.errorf("%s is not an offset, a length and a type, as the lines before it are", line)
	}
	return t.in.errorf("%s is not an offset and a length: give two columns, with no marks for thousands", line)
}
