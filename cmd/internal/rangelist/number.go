package rangelist

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

var (
	errTooLarge = errors.New("is too large: the limit is just under 8 EiB")
	errNoNumber = errors.New("is not a number of bytes: write, for example, 65536, 0x10000 or 64K")

	exponent = regexp.MustCompile(`^[\d.,]+[eE][-+]?\d+$`)
	grouped  = regexp.MustCompile(`^[1-9]\d{0,2}(([.,'’_ \x{A0}\x{202F}]\d{3})+|(,\d\d)+,\d{3})([.,]\d\d?)?\s*\pL*$`)
	fraction = regexp.MustCompile(`^(\d+\.\d{1,30})\s*(\pL*)$`)
)

// size reads a number of bytes. It is stricter than a flag's value: a number
// that was rounded, or meant in another way, would move a range.
func size(text []byte) (int64, error) {
	n, err := parseSize(text)
	if err != nil {
		return 0, fmt.Errorf("%s %w", quote(text), err)
	}
	return n, nil
}

// count reads decimal digits and nothing else.
func count(text []byte) (int64, error) {
	if len(text) == 0 || digits(text) < len(text) {
		return 0, fmt.Errorf("%s is not a whole number", quote(text))
	}
	return size(text)
}

func digits(text []byte) (n int) {
	for n < len(text) && '0' <= text[n] && text[n] <= '9' {
		n++
	}
	return n
}

func parseSize(text []byte) (int64, error) {
	if len(text) > 2 && text[0] == '0' && text[1]|0x20 == 'x' {
		n, err := strconv.ParseUint(string(text[2:]), 16, 63)
		if errors.Is(err, strconv.ErrRange) {
			return 0, errTooLarge
		} else if err != nil {
			return 0, errNoNumber
		}
		return int64(n), nil
	}
	width := digits(text)
	shift, known := unitShift(bytes.TrimSpace(text[width:]))
	switch {
	case width > 1 && text[0] == '0':
		return 0, errors.New("starts with a zero, so it may be octal, hex or part of a number: drop the zero, or write 0x before hex")
	case width == 0 || !known:
		return parseUnusual(text)
	}
	var n int64
	for _, c := range text[:width] {
		digit := int64(c - '0')
		if n > (math.MaxInt64-digit)/10 {
			return 0, errTooLarge
		}
		n = n*10 + digit
	}
	if n > math.MaxInt64>>shift {
		return 0, errTooLarge
	}
	return n << shift, nil
}

// unitShift gives the power of two that a unit stands for.
func unitShift(unit []byte) (shift int, known bool) {
	if len(unit) == 0 || string(unit) == "B" || bytes.EqualFold(unit, []byte("bytes")) {
		return 0, true
	}
	power := strings.IndexByte("kmgtp", unit[0]|0x20) + 1
	rest := unit[1:]
	return 10 * power, power > 0 && (len(rest) == 0 || bytes.EqualFold(rest, []byte("i")) || bytes.EqualFold(rest, []byte("ib")))
}

// isDecimalUnit is true of KB and its like, which mean 1000 to some tools and 1024 to others.
func isDecimalUnit(unit []byte) bool {
	return len(unit) == 2 && unit[1]|0x20 == 'b' && strings.IndexByte("kmgtp", unit[0]|0x20) >= 0
}

// parseUnusual takes a fraction that is exact, and says what is wrong with all else.
func parseUnusual(text []byte) (int64, error) {
	switch {
	case len(text) > 1 && text[0] == '-':
		return 0, errors.New("is negative")
	case exponent.Match(text):
		return 0, errors.New("may have been rounded by a spreadsheet: save the numbers with all their digits")
	case grouped.Match(text):
		return 0, errors.New("has a mark that may stand for thousands, a fraction or a new column: write the bytes in digits alone")
	case isDecimalUnit(bytes.TrimLeft(text, "0123456789. ")):
		return 0, errors.New("may count in 1000s or in 1024s: write K, M, G or KiB, MiB, GiB for 1024s, or the bytes in digits")
	}
	match := fraction.FindSubmatch(text)
	if match == nil {
		return 0, errNoNumber
	}
	shift, known := unitShift(match[2])
	if !known {
		return 0, errNoNumber
	}
	n, _ := new(big.Rat).SetString(string(match[1])) // the pattern admits nothing else
	switch n.Mul(n, big.NewRat(1<<shift, 1)); {
	case !n.IsInt():
		return 0, errors.New("is not a whole number of bytes, so it was rounded: write the bytes in digits")
	case !n.Num().IsInt64():
		return 0, errTooLarge
	}
	return n.Num().Int64(), nil
}
