package rangelist

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

var errNotText = errors.New("this is not text: if the list is compressed or a spreadsheet, unpack it or save it as CSV")

// decoder turns text in any encoding that it can tell into UTF-8 whose lines end in LF.
type decoder struct {
	raw     *bufio.Reader
	text    io.Reader
	afterCR bool
	err     error // lasts, so that no look ahead can lose it
}

func (d *decoder) Read(p []byte) (n int, _ error) {
	if d.text == nil {
		head, err := d.raw.Peek(4)
		d.text = d.raw
		if err != nil {
			d.text = bytes.NewReader(head)
			if !errors.Is(err, io.EOF) {
				d.err = err
			}
		}
		if wide := wideEncoding(head); wide != nil {
			d.text = transform.NewReader(d.text, wide.NewDecoder())
		}
	}
	if d.err != nil {
		return 0, d.err
	}
	n, d.err = d.text.Read(p)
	if at := bytes.IndexByte(p[:n], 0); at >= 0 {
		n, d.err = at, errNotText
	}
	if !d.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, d.err
	}
	kept := p[:0]
	for _, c := range p[:n] {
		if c == '\r' {
			kept = append(kept, '\n')
		} else if c != '\n' || !d.afterCR {
			kept = append(kept, c)
		}
		d.afterCR = c == '\r'
	}
	return len(kept), d.err
}

// wideEncoding goes by a byte-order mark, or else by the zeroes in a first
// character, which in every kind of list is ASCII. The mark is left in the text.
func wideEncoding(head []byte) encoding.Encoding {
	if len(head) < 2 {
		return nil
	}
	little := head[0] == 0xFF && head[1] == 0xFE || head[0] != 0 && head[1] == 0
	switch {
	case little && bytes.Equal(head[2:], []byte{0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case little:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case head[0] == 0 && head[1] == 0 && len(head) == 4 && head[3] != 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case head[0] == 0xFE && head[1] == 0xFF || head[0] == 0 && head[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
