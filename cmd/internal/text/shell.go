package text

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
)

var plainWord = regexp.MustCompile(`^[\w@%+:,./-][\w@%+=:,./-]*$`)

// Quote returns one line that a shell takes for exactly these words, and that is safe to print.
func Quote(words ...string) string { return join(words, true) }

// Join returns the line that Split takes for exactly these words. It leaves control characters as they are.
func Join(words ...string) string { return join(words, false) }

func join(words []string, printable bool) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		switch {
		case plainWord.MatchString(word), !printable && plainWord.MatchString(strings.ReplaceAll(word, "*", "_")): // Split expands nothing
			quoted[i] = word
		case printable && Escape(word) != word:
			quoted[i] = dollarQuote(word)
		default:
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}

// dollarQuote is the one form of quoting that can do without control characters.
func dollarQuote(word string) string {
	var b strings.Builder
	for _, c := range []byte(word) {
		if c < ' ' || c > '~' || c == '\'' || c == '\\' {
			fmt.Fprintf(&b, `\%03o`, c)
		} else {
			b.WriteByte(c)
		}
	}
	return "$'" + b.String() + "'"
}

// Split cuts a line into words, honouring quotes and backslashes as a shell
// does. Nothing is expanded.
func Split(line string) ([]string, error) {
	var (
		words  []string
		word   []byte
		inWord bool
		quote  byte
	)
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case quote != 0 && c == quote:
			quote = 0
		case c == '\\' && i+1 < len(line) && (quote == 0 || quote == '"' && strings.IndexByte("\"\\$`", line[i+1]) >= 0):
			i++
			word, inWord = append(word, line[i]), true
		case quote == 0 && (c == '\'' || c == '"'):
			quote, inWord = c, true
		case quote != 0 || strings.IndexByte(" \t\n", c) < 0:
			word, inWord = append(word, c), true
		case inWord:
			words, word, inWord = append(words, string(word)), nil, false
		}
	}
	if quote != 0 {
		return nil, errors.New("a quote is never closed")
	}
	if inWord {
		words = append(words, string(word))
	}
	return words, nil
}

// Command returns the line that runs this program with args, from any folder.
func Command(args ...string) string { return Quote(append([]string{program()}, args...)...) }

var program = sync.OnceValue(func() string {
	const name = "nbdcpy"
	self, err := os.Executable()
	if err != nil {
		return name
	}
	found, _ := exec.LookPath(name) // if there is none, Stat fails
	named, errNamed := os.Stat(found)
	running, errRunning := os.Stat(self)
	if errRunning != nil || errNamed == nil && os.SameFile(named, running) {
		return name
	}
	return self
})
