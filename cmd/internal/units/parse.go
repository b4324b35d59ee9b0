// Package units reads sizes, rates and durations as people type them, and
// writes them as people read them.
package units

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	decimalSize = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*([a-z]*)$`)
	sizeUnit    = regexp.MustCompile(`^([kmgtpe])(i|ib|b)?$`)
	hexSize     = regexp.MustCompile(`^0x[0-9a-f]+$`)
	bareNumber  = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)$`)
	goDuration  = regexp.MustCompile(`^((\d+\.?\d*|\.\d+)(ns|us|µs|ms|s|m|h|d|w))+$`)
	timeWords   = strings.NewReplacer(" ", "", "seconds", "s", "second", "s", "secs", "s", "sec", "s",
		"minutes", "m", "minute", "m", "mins", "m", "min", "m", "hours", "h", "hour", "h", "hrs", "h", "hr", "h",
		"days", "d", "day", "d", "weeks", "w", "week", "w")
	// daysOrWeeks matches the units that Go's form lacks.
	daysOrWeeks = regexp.MustCompile(`(\d+\.?\d*|\.\d+)[dw]`)
	// bitUnit matches a small b after a capital, as in Mb and Gib. In "mb" the case says nothing.
	bitUnit = regexp.MustCompile(`[KMGTPE]i?b(/[sS])?$`)
)

// tidy lowers the case and trims, and rejects what no quantity may hold.
func tidy(text string) (string, error) {
	s := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "+")
	switch {
	case s == "":
		return "", errors.New("the value is empty")
	case s[0] == '-':
		return "", fmt.Errorf("%q is negative", text)
	case strings.Contains(s, ","):
		return "", fmt.Errorf("%q has a comma: write a fraction with a point, and thousands with nothing between them", text)
	}
	return s, nil
}

// ParseSize reads a number of bytes. A fraction of a byte is dropped, unless
// the text has no unit or nothing would be left.
func ParseSize(text string) (int64, error) {
	s, err := tidy(text)
	if err != nil {
		return 0, err
	}
	size := new(big.Int)
	if hexSize.MatchString(s) {
		size.SetString(s[2:], 16)
	} else if size, err = scaled(s); err != nil {
		return 0, fmt.Errorf("%q %w", text, err)
	}
	if !size.IsInt64() {
		return 0, fmt.Errorf("%q is too large: the limit is just under 8 EiB", text)
	}
	return size.Int64(), nil
}

func scaled(s string) (*big.Int, error) {
	match := decimalSize.FindStringSubmatch(s)
	if match == nil {
		return nil, errors.New("is not a size: write, for example, 4096, 64K, 1.5G or 500MB")
	}
	unit, ok := multiplier(match[2])
	if !ok {
		return nil, errors.New("has an unknown unit: K, M, G, T and KiB, MiB... are powers of 1024, and KB, MB... of 1000")
	}
	whole, fraction, _ := strings.Cut(match[1], ".")
	size, _ := new(big.Int).SetString(whole+fraction, 10) // the pattern admits digits alone
	size, rest := size.QuoRem(size.Mul(size, unit), power(10, len(fraction)), new(big.Int))
	if rest.Sign() != 0 && (size.Sign() == 0 || unit.BitLen() == 1) {
		return nil, errors.New("is not a whole number of bytes")
	}
	return size, nil
}

func multiplier(unit string) (*big.Int, bool) {
	match := sizeUnit.FindStringSubmatch(unit)
	switch {
	case match == nil:
		return big.NewInt(1), unit == "" || unit == "b" || unit == "byte" || unit == "bytes"
	case match[2] == "b":
		return power(1000, 1+strings.Index("kmgtpe", match[1])), true
	}
	return power(1024, 1+strings.Index("kmgtpe", match[1])), true
}

func power(base int64, exponent int) *big.Int {
	return new(big.Int).Exp(big.NewInt(base), big.NewInt(int64(exponent)), nil)
}

// ParseRate reads bytes a second: a size, with or without "/s". 0 is no cap.
func ParseRate(text string) (int64, error) {
	text = strings.TrimSpace(text)
	switch s := strings.ToLower(text); {
	case s == "off" || s == "none" || s == "unlimited":
		return 0, nil
	case strings.HasSuffix(text, "Bps"):
		text = strings.TrimSuffix(text, "ps")
	case strings.HasSuffix(s, "bps") || strings.Contains(s, "bit"):
		return 0, fmt.Errorf("%q counts bits: give bytes a second, which are an eighth, as in 12.5MB/s for 100 Mbit/s", text)
	case strings.HasSuffix(s, "/s"):
		text = text[:len(text)-len("/s")]
	}
	return ParseSize(text)
}

// DoubtRate returns a warning for a rate that ParseRate reads as bytes, and that may have been meant as bits.
func DoubtRate(text string) string {
	rate, err := ParseRate(text)
	if err != nil || !bitUnit.MatchString(strings.TrimSpace(text)) {
		return ""
	}
	return fmt.Sprintf("the rate %q is taken as bytes, %s/s; for that many bits, give %d", text, Bytes(rate), rate/8)
}

// ParseDuration reads a duration in Go's form, with d for 24 hours and w for 7 days. A bare number is seconds.
func ParseDuration(text string) (time.Duration, error) {
	s, err := tidy(text)
	if err != nil {
		return 0, err
	}
	if bareNumber.MatchString(s) {
		s += "s"
	}
	if s = timeWords.Replace(s); !goDuration.MatchString(s) {
		return 0, fmt.Errorf("%q is not a duration: write, for example, 30, 500ms, 10m, 48h or 2d", text)
	}
	d, err := time.ParseDuration(daysOrWeeks.ReplaceAllStringFunc(s, inHours))
	if err != nil {
		return 0, fmt.Errorf("%q is too long: the limit is 292 years", text)
	}
	return d, nil
}

func inHours(days string) string {
	n, _ := strconv.ParseFloat(days[:len(days)-1], 64) // one that is too large is infinite, and refused later
	if strings.HasSuffix(days, "w") {
		n *= 7
	}
	return strconv.FormatFloat(24*n, 'f', -1, 64) + "h"
}

// ParseCount reads a whole number from least up.
func ParseCount(text string, least int) (int, error) {
	n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 32)
	switch {
	case errors.Is(err, strconv.ErrRange) && n > 0:
		return 0, fmt.Errorf("%q is too large", text)
	case errors.Is(err, strconv.ErrSyntax):
		return 0, fmt.Errorf("%q is not a whole number", text)
	case n < int64(least):
		return 0, fmt.Errorf("%q is too small: the least is %d", text, least)
	}
	return int(n), nil
}
