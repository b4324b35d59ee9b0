package rangelist

import (
	"bytes"
	"regexp"
)

// failedCell matches a row that looks like a comment, since a spreadsheet has put
// #VALUE!, #N/A or their like in place of its first number.
var failedCell = regexp.MustCompile(`^\s*"?#([¡¿]?[\p{Lu}/0]+[!?]|N/[AD]|NV|#+)"?(\s*[,;\t]\s*"?[\d#]| +\d+\s*$)`)

// split appends the cells of a line, without quotes, a comment, or empty cells
// at the end. Semicolons part them if there are any, or else commas, or else
// white space. Only one of these does, so "1,024 512" is not three numbers.
func split(cells [][]byte, line []byte) [][]byte {
	line = bytes.TrimPrefix(line, []byte(byteOrderMark)) // of a file that was appended
	var separator, quoted byte
scan:
	for i, c := range line {
		switch {
		case c >= '0' && c != ';':
		case c == '#' && (quoted == 0 || i == 1): // a spreadsheet puts a comment in quotes
			if failedCell.Match(line) {
				return append(cells, line)
			}
			line = line[:i]
			if quoted != 0 {
				return cells
			}
			break scan
		case quoted != 0:
			if c == quoted {
				quoted = 0
			}
		case c == '"' || c == '\'':
			quoted = c
		case c == ';' || c == ',' && separator == 0:
			separator = c
		}
	}
	for line = bytes.TrimSpace(line); len(line) > 0; {
		var cell []byte
		cell, line = cutCell(line, separator)
		cells = append(cells, unquote(bytes.TrimSpace(cell)))
	}
	for len(cells) > 0 && len(cells[len(cells)-1]) == 0 {
		cells = cells[:len(cells)-1]
	}
	return cells
}

// cutCell cuts at the first separator outside quotes. 0 stands for white space,
// which does not part a number from its unit.
func cutCell(line []byte, separator byte) (cell, rest []byte) {
	var quoted byte
	for i, c := range line {
		switch {
		case quoted != 0:
			if c == quoted {
				quoted = 0
			}
		case c == '"' || c == '\'':
			quoted = c
		case c == separator:
			return line[:i], line[i+1:]
		case separator == 0 && isSpace(c):
			if rest = skipSpace(line[i:]); digits(line) == 0 || !startsWithUnit(rest) {
				return line[:i], rest
			}
		}
	}
	return line, nil
}

func startsWithUnit(text []byte) bool {
	if len(text) == 0 || text[0] < 'A' {
		return false
	}
	if end := bytes.IndexAny(text, " \t"); end >= 0 {
		text = text[:end]
	}
	_, known := unitShift(text)
	return known || isDecimalUnit(text)
}

func unquote(cell []byte) []byte {
	if last := len(cell) - 1; last > 0 && (cell[0] == '"' || cell[0] == '\'') && cell[last] == cell[0] {
		return bytes.TrimSpace(cell[1:last])
	}
	return cell
}
