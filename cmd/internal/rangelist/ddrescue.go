package rangelist

import (
	"math"
	"strings"
)

func isBlockStatus(cell []byte) bool {
	return len(cell) == 1 && strings.IndexByte("+?*/-", cell[0]) >= 0
}

// isStatusLine is true of a map's first line: a position, a state and perhaps a pass.
func isStatusLine(cells [][]byte) bool {
	return (len(cells) == 2 || len(cells) == 3 && digits(cells[2]) > 0) && digits(cells[0]) > 0 &&
		(isBlockStatus(cells[1]) || string(cells[1]) == "F" || string(cells[1]) == "G")
}

// readMap reads a ddrescue map from its status line on. The areas of a map leave
// no gaps, and partclone gives their end as the position, so any loss shows.
func (l *List) readMap(in *input, cells [][]byte) error {
	l.Kind = kindMap
	position, err := size(cells[0])
	if err != nil {
		return in.errorf("the position %w", err)
	}
	likePartclone := len(cells) == 2 && cells[1][0] == '?'
	end, endLine := int64(-1), in.line
	for {
		if cells, err = in.nextRow(cells); err != nil {
			return err
		} else if len(cells) == 0 {
			break
		}
		if end, err = l.addArea(in, cells, end); err != nil {
			return err
		}
		endLine = in.line
	}
	whole := likePartclone && end == position
	if in.cutOff && !whole {
		return in.errorf("the last line has no line break, so the map may be cut off: if it is whole, end it with one")
	}
	in.line = endLine
	switch {
	case end < 0:
		return in.errorf("the map is cut off after its status line")
	case end < position:
		return in.errorf("the map is cut off: it ends at %#x, and its status line says that it reaches %#x", end, position)
	case whole:
		l.reach(in, end)
	}
	l.MapEnd, l.OfFileSystem = end, whole
	return nil
}

// addArea takes a line that should start at from, unless that is negative, and returns its end.
func (l *List) addArea(in *input, cells [][]byte, from int64) (end int64, err error) {
	switch {
	case len(cells) == 3 && isBlockStatus(cells[2]):
	case in.cutOff:
		return 0, in.errorf("the map is cut off")
	case isStatusLine(cells):
		return 0, in.errorf("a second map starts here: give one map, or the used areas of all as lines of offset and length")
	default:
		return 0, in.errorf("%s is not a position, a size and one of + ? * / -, as a ddrescue map has", quote(in.last))
	}
	offset, err := size(cells[0])
	if err != nil {
		return 0, in.errorf("the position %w", err)
	}
	length, err := size(cells[1])
	switch {
	case err != nil:
		return 0, in.errorf("the size %w", err)
	case from >= 0 && offset != from:
		return 0, in.errorf("the area starts at %#x, but the one before ends at %#x: lines of the map are missing or out of order", offset, from)
	case offset > math.MaxInt64-length:
		return 0, in.errorf("the area ends beyond 8 EiB")
	case cells[2][0] == '+':
		err = l.add(in, offset, length)
	}
	if from < 0 {
		l.MapStart = offset
	}
	return offset + length, err
}
