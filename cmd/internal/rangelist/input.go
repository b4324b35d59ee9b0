package rangelist

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
)

// maxPiece is the most bytes of a line, an XML tag or a JSON entry.
const maxPiece = 64 << 10

const byteOrderMark = "\uFEFF"

// input gives a list in pieces of UTF-8, and knows where each came from.
type input struct {
	r      *bufio.Reader
	last   []byte // the last piece
	passed int64  // line breaks
	line   int64  // where the last piece has its first word
	entry  int64  // of a JSON list, from 1
	cutOff bool   // the last piece lacked its delimiter
}

func newInput(r io.Reader) *input {
	return &input{r: bufio.NewReaderSize(&decoder{raw: bufio.NewReaderSize(r, maxPiece)}, maxPiece), line: 1}
}

// peek skips white space and byte-order marks, and returns the byte that follows.
func (in *input) peek() (byte, error) {
	for {
		head, err := in.r.Peek(1)
		if err != nil {
			return 0, in.failed(err)
		}
		c, skip := head[0], 1
		if c == byteOrderMark[0] {
			if head, _ = in.r.Peek(len(byteOrderMark)); string(head) != byteOrderMark {
				return c, nil
			}
			skip = len(byteOrderMark)
		} else if c == '\n' {
			in.passed++
		} else if !isSpace(c) {
			return c, nil
		}
		_, _ = in.r.Discard(skip) // they are in the buffer
	}
}

// skip passes the byte that peek has returned.
func (in *input) skip() { _, _ = in.r.Discard(1) }

// next returns what stands before the next delimiter, valid until the next call.
// At the end it returns the rest, and more is false.
func (in *input) next(delimiter byte) (piece []byte, more bool, err error) {
	piece, err = in.r.ReadSlice(delimiter)
	in.line = in.passed + 1
	if delimiter != '\n' {
		in.line += breaks(piece[:len(piece)-len(skipSpace(piece))])
	}
	switch {
	case err == nil:
		in.passed += breaks(piece)
		in.last = piece[:len(piece)-1]
		return in.last, true, nil
	case errors.Is(err, io.EOF):
		in.last, in.cutOff = piece, len(piece) > 0
		return piece, false, nil
	case errors.Is(err, bufio.ErrBufferFull):
		return nil, false, in.errorf("this goes on for more than %d KiB, which is the limit: %s", maxPiece>>10, knownKinds)
	}
	in.passed += breaks(piece)
	return nil, false, in.failed(err)
}

// nextRow returns the cells of the next line that has any, in the room of the
// last ones, or none at the end.
func (in *input) nextRow(cells [][]byte) ([][]byte, error) {
	for !in.cutOff {
		line, more, err := in.next('\n')
		if err != nil {
			return nil, err
		}
		if cells = split(cells[:0], line); len(cells) > 0 || !more {
			return cells, nil
		}
	}
	return nil, nil
}

// finish refuses anything but white space after the end of a list.
func (in *input) finish() error {
	_, err := in.peek()
	if errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return err
	}
	in.line, in.entry = in.passed+1, 0
	return in.errorf("there is more after the end of the list: give one list, and nothing else")
}

func (in *input) failed(err error) error {
	if errors.Is(err, io.EOF) {
		return err
	}
	return fmt.Errorf("line %d: %w", in.passed+1, err)
}

func (in *input) place() int64 {
	if in.entry > 0 {
		return in.entry
	}
	return in.line
}

func (in *input) errorf(format string, args ...any) error {
	if in.entry > 0 {
		return fmt.Errorf("line %d, entry %d: %w", in.line, in.entry, fmt.Errorf(format, args...))
	}
	return fmt.Errorf("line %d: %w", in.line, fmt.Errorf(format, args...))
}

// quote makes the start of some input fit for a message.
func quote(text []byte) string {
	const most = 60
	if len(text) > most {
		return strconv.Quote(string(text[:most])) + "..."
	}
	return strconv.Quote(string(text))
}

func breaks(text []byte) int64 { return int64(bytes.Count(text, []byte{'\n'})) }

func isSpace(c byte) bool { return c == ' ' || c == '\t' || c == '\n' }

func skipSpace(text []byte) []byte {
	for len(text) > 0 && isSpace(text[0]) {
		text = text[1:]
	}
	return text
}
