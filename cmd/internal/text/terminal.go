// Package text makes strings safe for terminals and shells.
package text

import (
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"
	"golang.org/x/text/width"
)

// Escape spells out whatever a terminal would act on or hide.
func Escape(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if strconv.IsPrint(r) && (r != utf8.RuneError || n > 1) {
			b.WriteString(s[:n])
		} else {
			quoted := strconv.Quote(s[:n])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[n:]
	}
	return b.String()
}

// Screen describes where output goes.
type Screen struct {
	// Columns is 0 for anything but a terminal: lines are then never wrapped.
	Columns int
	// Redraws is set for a terminal that can move its cursor.
	Redraws bool
	Color   bool
}

// ScreenOf looks at a file, and at TERM and NO_COLOR.
func ScreenOf(f *os.File) Screen {
	columns, _, err := term.GetSize(int(f.Fd()))
	if err != nil {
		return Screen{}
	}
	if columns == 0 {
		columns = 80
	}
	redraws := os.Getenv("TERM") != "dumb"
	return Screen{Columns: max(columns, 20), Redraws: redraws, Color: redraws && os.Getenv("NO_COLOR") == ""}
}

// Color is a terminal's code for one.
type Color string

// The colors.
const (
	Faint  Color = "2"
	Red    Color = "31"
	Green  Color = "32"
	Yellow Color = "33"
	Cyan   Color = "36"
)

// Paint colors s if the screen allows it.
func (sc Screen) Paint(color Color, s string) string {
	if !sc.Color || s == "" {
		return s
	}
	return "\x1b[" + string(color) + "m" + s + "\x1b[0m"
}

func runeWidth(r rune) int {
	switch kind := width.LookupRune(r).Kind(); {
	case unicode.Is(unicode.Mn, r):
		return 0
	case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
		return 2
	}
	return 1
}

// Width counts the columns that escaped text takes.
func Width(s string) (columns int) {
	for _, r := range s {
		columns += runeWidth(r)
	}
	return columns
}

// Cut returns the longest start of s that fits, and the rest.
func Cut(s string, columns int) (head, rest string) {
	for i, r := range s {
		if columns -= runeWidth(r); columns < 0 {
			return s[:i], s[i:]
		}
	}
	return s, ""
}

// Wrap breaks s into lines of at least two columns: after a comma or at a space
// if it can, and otherwise anywhere.
func Wrap(s string, columns int) (lines []string) {
	for Width(s) > columns {
		head, _ := Cut(s, columns)
		end := strings.LastIndex(s[:len(head)+1], ", ") + 1
		if end < len(head)/2 {
			end = strings.LastIndexByte(s[:len(head)+1], ' ')
		}
		if end <= 0 {
			end = len(head)
		}
		lines, s = append(lines, s[:end]), strings.TrimPrefix(s[end:], " ")
	}
	return append(lines, s)
}
