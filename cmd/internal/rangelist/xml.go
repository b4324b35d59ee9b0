package rangelist

import (
	"bytes"
	"fmt"
)

// tag is one of XML that has no text between its tags. An empty element both
// opens and closes. encoding/xml is not used, since it puts no limit on a token.
type tag struct {
	name, attributes []byte
	opens, closes    bool
}

// nextTag passes comments and declarations. The tag is valid until the next call.
func nextTag(in *input) (t tag, found bool, err error) {
	for inComment := false; ; {
		text, more, err := in.next('>')
		if err != nil {
			return t, false, err
		}
		text = skipSpace(text)
		switch {
		case !more && (inComment || bytes.HasPrefix(text, []byte("<"))):
			return t, false, in.errorf("the list is cut off")
		case !more && len(text) == 0:
			return t, false, nil
		case inComment || bytes.HasPrefix(text, []byte("<!--")):
			inComment = !bytes.HasSuffix(text, []byte("--"))
			continue
		case !bytes.HasPrefix(text, []byte("<")) || bytes.IndexByte(text[1:], '<') >= 0:
			return t, false, in.errorf("%s is not a tag: give the output of thin_delta, and nothing else", quote(text))
		case bytes.HasPrefix(text, []byte("<?")):
			continue
		}
		text, closing := bytes.CutPrefix(text[1:], []byte("/"))
		if !closing {
			text, t.closes = bytes.CutSuffix(text, []byte("/"))
		}
		end := 0
		for end < len(text) && !isSpace(text[end]) {
			end++
		}
		t = tag{name: text[:end], attributes: skipSpace(text[end:]), opens: !closing, closes: closing || t.closes}
		if closing && len(t.attributes) > 0 {
			return t, false, in.errorf("the closing tag of %s has attributes", quote(t.name))
		}
		return t, true, nil
	}
}

// attribute returns the value of an attribute that the tag has exactly once.
func (t tag) attribute(name string) (value []byte, err error) {
	times := 0
	for rest := t.attributes; len(rest) > 0; rest = skipSpace(rest) {
		key, after, _ := bytes.Cut(rest, []byte{'='})
		after = skipSpace(after)
		end := -1
		if len(after) > 0 && (after[0] == '"' || after[0] == '\'') {
			end = bytes.IndexByte(after[1:], after[0])
		}
		if end < 0 {
			return nil, fmt.Errorf("has %s, which is not an attribute with a value in quotes", quote(rest))
		}
		if string(bytes.TrimSpace(key)) == name {
			value = after[1 : 1+end]
			times++
		}
		rest = after[end+2:]
	}
	if times != 1 {
		return nil, fmt.Errorf("needs one %s, and has %d", name, times)
	}
	return value, nil
}
