package rangelist

import (
	"bytes"
	"errors"
	"io"
)

const rbdForm = `rbd diff writes [{"offset":0,"length":4096,"exists":"true"}, ...]`

// exists reads rbd's word for whether a range holds data.
func exists(word []byte) (value, known bool) {
	is := func(s string) bool { return bytes.EqualFold(word, []byte(s)) }
	value = is("data") || is("true")
	return value, value || is("zero") || is("false")
}

// addRBD takes an extent. One that no longer exists has changed, to zeroes, and is not in use.
func (l *List) addRBD(in *input, offset, length int64, word []byte) error {
	data, known := exists(word)
	if !known {
		return in.errorf("%s is none of data, zero, true and false", quote(word))
	}
	if !data && l.use == Used {
		return nil
	}
	return l.add(in, offset, length)
}

// readRBD reads an array of flat objects. It does without encoding/json, which
// puts no limit on a value and lets a repeated key hide the first.
func (l *List) readRBD(in *input) error {
	l.Kind = kindRBDJSON
	for lead := byte('['); ; lead = ',' {
		c, err := in.peek()
		in.line = in.passed + 1
		if err == nil && c == lead {
			in.skip()
			c, err = in.peek()
			in.line = in.passed + 1
			if err == nil && c == '{' {
				in.skip()
				in.entry++
				if err := l.readExtent(in); err != nil {
					return err
				}
				continue
			}
			if lead == ',' && err == nil {
				return in.errorf("a comma is not followed by an extent: %s", rbdForm)
			}
		}
		switch {
		case errors.Is(err, io.EOF):
			return in.errorf("the list is cut off: its closing ] is missing")
		case err != nil:
			return err
		case c != ']':
			return in.errorf("this is not an array of extents: %s", rbdForm)
		}
		in.skip()
		return in.finish()
	}
}

// readExtent reads an object from after its opening brace.
func (l *List) readExtent(in *input) error {
	text, more, err := in.next('}')
	if err != nil {
		return err
	} else if !more {
		return in.errorf("the list is cut off")
	}
	var offsetText, lengthText, word []byte
	for more {
		var member []byte
		member, text, more = cutMember(text)
		key, value, _ := bytes.Cut(member, []byte{':'})
		var field *[]byte
		switch key = bytes.TrimSpace(key); string(key) {
		case `"offset"`:
			field = &offsetText
		case `"length"`:
			field = &lengthText
		case `"exists"`:
			field = &word
		default:
			// The maps of qemu-img and nbdinfo have offsets and lengths too, which mean other things.
			return in.errorf("%s is not a key of an extent: %s", quote(unquote(key)), rbdForm)
		}
		if *field != nil {
			return in.errorf("%s is given twice", key)
		}
		if *field = unquote(bytes.TrimSpace(value)); len(*field) == 0 {
			return in.errorf("%s has no value", key)
		}
	}
	if offsetText == nil || lengthText == nil {
		return in.errorf("an offset or a length is missing: %s", rbdForm)
	}
	offset, err := size(offsetText)
	if err != nil {
		return in.errorf("the offset %w", err)
	}
	length, err := size(lengthText)
	if err != nil {
		return in.errorf("the length %w", err)
	}
	if word == nil {
		return l.add(in, offset, length)
	}
	return l.addRBD(in, offset, length, word)
}

func cutMember(text []byte) (member, rest []byte, more bool) {
	member, rest = cutCell(text, ',')
	return member, rest, len(member) < len(text)
}
