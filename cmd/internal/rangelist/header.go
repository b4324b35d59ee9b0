package rangelist

import (
	"errors"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// columns says where each value of a row stands.
type columns struct {
	offset, length int
	exists         int // rbd's Type; -1 if there is none
	width          int
	remarks        bool // one more column may follow, which is ignored
}

var (
	errNoHeader = errors.New("not a header")
	errEnds     = errors.New("names an end, which may be the last byte or the one after it: give an offset and a length")
	errUnit     = errors.New("names a unit other than bytes: give offsets and lengths in bytes")

	offsetNames = []string{"offset", "offsets", "off", "start", "begin", "pos", "position", "from"}
	lengthNames = []string{"length", "lengths", "len", "size"}
	existsNames = []string{"type", "exists"}
	remarkNames = []string{"remark", "remarks", "note", "notes", "comment", "comments"}
	endNames    = []string{"end", "stop", "last", "to"}
	byteWords   = []string{"in", "b", "byte", "bytes"}
	unitWord    = regexp.MustCompile(`^(sectors?|lbas?|blocks?|pages?|clusters?|chunks?|[kmgt]i?b?)$`)
	// unitRemark matches prose that says what the numbers count. "Changed blocks" does not.
	unitRemark = regexp.MustCompile(`(?i)\b(sectors?|lbas?)\b|\b(in|units?\W*(of)?) *(\S+ +)?(blocks|pages|clusters|chunks|[kmgt]i?b)\b`)
	wordStart  = regexp.MustCompile(`\p{Lu}\p{Ll}`) // as in StartOffset
)

// parseHeader finds the columns in a line whose every word it knows.
func parseHeader(line string) (columns, error) {
	found := columns{offset: -1, length: -1, exists: -1}
	var doubt error
	words := strings.FieldsFunc(strings.ToLower(wordStart.ReplaceAllString(line, " $0")),
		func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) && r != unicode.ReplacementChar })
	for i, word := range words {
		var column *int
		switch {
		case slices.Contains(byteWords, word):
		case word == "offset" && i > 0 && (words[i-1] == "start" || words[i-1] == "end"):
		case slices.Contains(offsetNames, word):
			column = &found.offset
		case slices.Contains(lengthNames, word):
			column = &found.length
		case slices.Contains(existsNames, word):
			column = &found.exists
		case slices.Contains(remarkNames, word) && i == len(words)-1:
			found.remarks = true
		case slices.Contains(endNames, word):
			doubt = errEnds
		case unitWord.MatchString(word):
			doubt = errUnit
		default:
			return found, errNoHeader
		}
		if column != nil {
			if *column >= 0 {
				return found, errNoHeader
			}
			*column = found.width
			found.width++
		}
	}
	switch {
	case doubt != nil && len(words) > 1:
		return found, doubt
	case found.offset < 0 || found.length < 0:
		return found, errNoHeader
	}
	return found, nil
}
