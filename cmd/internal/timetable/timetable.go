// Package timetable reads --bwlimit, and says which limit holds at a time.
package timetable

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"nbdcpy/cmd/internal/units"
)

const (
	// MaxBytes bounds the text of a timetable.
	MaxBytes = 4096
	// leastLimit is about what the signs of life on an idle link take.
	leastLimit = 1024

	dayMinutes  = 24 * 60
	weekMinutes = 7 * dayMinutes
)

var (
	entryPattern = regexp.MustCompile(`^(?:([A-Za-z]+)-)?(\d{1,2}):(\d\d),(.+)$`)
	// The spaces that these match are within an entry: "08:00, 2M" and "2 MiB/s".
	spacedComma = regexp.MustCompile(`(:\d\d)\s*,\s*`)
	spacedUnit  = regexp.MustCompile(`(?i)(\d)\s+([kmgt]?i?(?:b|bit|bits|bps)?(?:/s)?)([\s;]|$)`)
	bareNumber  = regexp.MustCompile(`^\+?(\d+\.?\d*|\.\d+)(/[sS])?$`)
)

// Timetable gives a limit in bytes a second, where 0 is none, for each minute
// of the week on the local clock. The zero value never has one.
type Timetable struct {
	text    string
	entries []entry // by ascending minute
	// Doubt is a warning about the spelling of a limit, or "".
	Doubt string
}

type entry struct {
	minute int // from Sunday's midnight
	limit  int64
	daily  bool
}

// Parse reads one limit, or entries such as "08:00,2M Fri-19:00,off".
func Parse(text string) (Timetable, error) {
	if len(text) > MaxBytes {
		return Timetable{}, fmt.Errorf("the timetable is longer than %d bytes", MaxBytes)
	}
	t := Timetable{text: strings.Join(strings.Fields(text), " ")}
	if !strings.Contains(text, ":") {
		limit, err := t.parseLimit(t.text)
		t.entries = []entry{{limit: limit}}
		return t, err
	}
	tidy := spacedUnit.ReplaceAllString(spacedComma.ReplaceAllString(t.text, "$1,"), "$1$2 $3")
	for _, word := range strings.FieldsFunc(tidy, func(r rune) bool { return r == ';' || unicode.IsSpace(r) }) {
		if err := t.add(word); err != nil {
			return Timetable{}, fmt.Errorf("the entry %q: %w", word, err)
		}
	}
	slices.SortFunc(t.entries, func(a, b entry) int { return cmp.Compare(a.minute, b.minute) })
	if !slices.ContainsFunc(t.entries, func(e entry) bool { return e.limit != t.entries[0].limit }) {
		t.Doubt = fmt.Sprintf("the timetable %q holds at all hours, since no entry changes the limit", t.text)
	}
	return t, nil
}

func (t *Timetable) parseLimit(text string) (int64, error) {
	t.Doubt = cmp.Or(t.Doubt, units.DoubtRate(text))
	limit, err := units.ParseRate(bareNumber.ReplaceAllString(text, "${1}K"))
	if err == nil && 0 < limit && limit < leastLimit {
		err = fmt.Errorf("%q is less than 1 KiB/s", text)
	}
	return limit, err
}

func (t *Timetable) add(word string) error {
	match := entryPattern.FindStringSubmatch(strings.TrimSuffix(word, ","))
	switch {
	case match == nil:
		return errors.New("write one limit, which holds for each direction, or entries such as 08:00,2M and Mon-08:00,off")
	case strings.ContainsAny(match[4], ":,"):
		return errors.New("give one limit, which holds for each direction, and put spaces between entries")
	}
	hour, _ := strconv.Atoi(match[2]) // the pattern admits digits alone
	minute, _ := strconv.Atoi(match[3])
	if hour > 23 || minute > 59 {
		return errors.New("times run from 00:00 to 23:59")
	}
	limit, err := t.parseLimit(match[4])
	if err != nil {
		return err
	}
	name, found := strings.ToLower(match[1]), false
	for day := time.Sunday; day <= time.Saturday && err == nil; day++ {
		if name == "" || len(name) >= len("mon") && strings.HasPrefix(strings.ToLower(day.String()), name) {
			found, err = true, t.put(entry{int(day)*dayMinutes + 60*hour + minute, limit, name == ""})
		}
	}
	if !found {
		return errors.New("the days are Mon, Tue, Wed, Thu, Fri, Sat and Sun")
	}
	return err
}

// put lets an entry for one day stand in place of one for all days.
func (t *Timetable) put(e entry) error {
	switch i := slices.IndexFunc(t.entries, func(other entry) bool { return other.minute == e.minute }); {
	case i < 0:
		t.entries = append(t.entries, e)
	case t.entries[i].daily == e.daily:
		return errors.New("an earlier entry has the same time")
	case !e.daily:
		t.entries[i] = e
	}
	return nil
}

// String returns a text that Parse reads back.
func (t Timetable) String() string { return cmp.Or(t.text, "off") }

// MarshalText is String.
func (t Timetable) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText is Parse, for a flag or a request.
func (t *Timetable) UnmarshalText(text []byte) (err error) {
	*t, err = Parse(string(text))
	return err
}

// Limits reports whether there is a limit at any time.
func (t Timetable) Limits() bool {
	return slices.ContainsFunc(t.entries, func(e entry) bool { return e.limit != 0 })
}

// At returns the limit of the latest entry that the clock has passed. It goes by the
// clock's face alone, so an entry that summer time or a jump has skipped holds too.
func (t Timetable) At(now time.Time) (limit int64) {
	minute := int(now.Weekday())*dayMinutes + 60*now.Hour() + now.Minute()
	for i, e := range slices.Backward(t.entries) {
		if e.minute <= minute {
			return e.limit
		} else if i == len(t.entries)-1 {
			limit = e.limit // last week's
		}
	}
	return limit
}

// Next returns when the limit changes, and to what. The time is zero if it never does.
func (t Timetable) Next(now time.Time) (time.Time, int64) {
	present, at := t.At(now), now.Truncate(time.Minute)
	for i := 0; i < weekMinutes+dayMinutes && len(t.entries) > 1; i++ {
		if at = at.Add(time.Minute); t.At(at) != present {
			return at, t.At(at)
		}
	}
	return time.Time{}, present
}
