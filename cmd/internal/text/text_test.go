package text

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestEscapeLeavesATerminalNothingToActOn(t *testing.T) {
	got := Escape("é 日本 \x1b[2J\r\n\xff\u202e\u009b\"")
	if want := `é 日本 \x1b[2J\r\n\xff\u202e\u009b"`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

var awkward = []string{"plain", "", "two words", "it's", `a"b\c`, "$HOME `id` *", "=x", "~", "a?b&c", "é"}

func TestAShellReadsQuotedWordsBack(t *testing.T) {
	words := append(slices.Clone(awkward), "line\nbreak's\\", "\x1b1\xff")
	line := Quote(words...)
	if Escape(line) != line {
		t.Errorf("%q is not safe to print", line)
	}
	out, err := exec.Command("bash", "-c", `printf '%s\0' `+line).Output()
	if got := strings.Split(strings.TrimSuffix(string(out), "\x00"), "\x00"); err != nil || !slices.Equal(got, words) {
		t.Errorf("bash read %q, %v; want %q", got, err, words)
	}
}

func TestSplitHonoursQuotesAndExpandsNothing(t *testing.T) {
	words := append(slices.Clone(awkward), "tab\t's", "caf\xe9")
	if got, err := Split(Join(words...)); err != nil || !slices.Equal(got, words) {
		t.Errorf("got %q, %v; want %q", got, err, words)
	}
	want := []string{"[", "a b", `c"\d`, "$x", "e f", "]"}
	if got, err := Split(`[  "a b" "c\"\d" $x e\ f ]`); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	if _, err := Split("[ 'open ]"); err == nil {
		t.Error("an unclosed quote was accepted")
	}
}

func TestWrappedLinesFitAndLoseNothing(t *testing.T) {
	const s = "connected, uring, 2 connections, /a/very/long/path/日本語のディスク.img end"
	for columns := 2; columns < 80; columns++ {
		lines := Wrap(s, columns)
		if i := slices.IndexFunc(lines, func(line string) bool { return Width(line) > columns }); i >= 0 {
			t.Errorf("%q is wider than %d", lines[i], columns)
		}
		if got := strings.ReplaceAll(strings.Join(lines, ""), " ", ""); got != strings.ReplaceAll(s, " ", "") {
			t.Errorf("at %d columns: %q", columns, lines)
		}
	}
}
