package transport

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

const (
	secretMask = "***"
	secretKey  = `(?:password|passwd|passphrase|token|cookie|signature|secret[-_]?(?:access[-_]?)?key|api[-_]?key)`
	// optionValue is a value in one of QEMU's lists, where ",," is a comma.
	optionValue = `((?:[^,]|,,)+)`
)

// secretPatterns each capture a secret within one argument of a command.
var secretPatterns = []*regexp.Regexp{
	regexp.MustCompile(`(?is)^[\w.-]*` + secretKey + `=(.+)`),
	regexp.MustCompile(`(?is)[,\s][\w.-]*` + secretKey + `=` + optionValue),
	regexp.MustCompile(`(?is)[?&;](?:[\w.-]*` + secretKey + `|sig)=([^&]+)`),
	regexp.MustCompile(`(?is)"[\w.-]*` + secretKey + `"\s*:\s*"((?:[^"\\]|\\.)+)`),
	regexp.MustCompile(`(?is)(?:authorization|cookie|x-[\w-]*(?:token|key)):\s*(.+)`),
	regexp.MustCompile(`(?s)://[^/:@\s]*:([^/]+)@`),
}

var (
	// secretData is the payload of QEMU's secret object.
	secretData = regexp.MustCompile(`(?s)(?:^|,)data=` + optionValue + `|"data"\s*:\s*"((?:[^"\\]|\\.)+)`)
	// secretFlag is a flag whose secret is the next argument.
	secretFlag = regexp.MustCompile(`(?i)^--[\w-]*` + secretKey + `$`)
	// indirectSecret is nbdkit's way to name a file or descriptor that has it.
	indirectSecret = regexp.MustCompile(`(?i)^[\w.-]*(?:password|passphrase)=(?:\+.+|-\d*)$`)
)

// secretsIn finds the secrets in the i-th word of a command, in order.
func secretsIn(words []string, i int) (found []span) {
	word := words[i]
	if indirectSecret.MatchString(word) {
		return nil
	}
	if i > 0 && i < len(words)-1 && word != "" && secretFlag.MatchString(words[i-1]) {
		return []span{{0, int64(len(word))}}
	}
	patterns := secretPatterns
	if strings.Contains(word, "secret") {
		patterns = append(slices.Clip(patterns), secretData)
	}
	for _, pattern := range patterns {
		for _, match := range pattern.FindAllStringSubmatchIndex(word, -1) {
			for group := range slices.Chunk(match[2:], 2) {
				if group[0] >= 0 {
					found = append(found, span{int64(group[0]), int64(group[1])})
				}
			}
		}
	}
	slices.SortFunc(found, func(a, b span) int { return int(a.start - b.start) })
	return found
}

func secretValues(words []string) (values []string) {
	for i, word := range words {
		for _, s := range secretsIn(words, i) {
			values = append(values, word[s.start:s.end])
		}
	}
	return values
}

func maskSecrets(word string, secrets []span) string {
	var masked strings.Builder
	var at int64
	for _, s := range secrets {
		if s.start >= at {
			masked.WriteString(word[at:s.start] + secretMask)
		}
		at = max(at, s.end)
	}
	return masked.String() + word[at:]
}

// printable escapes whatever a terminal would not show as itself.
func printable(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return s
	}
	quoted := strconv.Quote(s)
	return quoted[1 : len(quoted)-1]
}
