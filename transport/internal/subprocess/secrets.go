package subprocess

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"nbdcpy/transport/internal/driver"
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
	regexp.MustCompile(`(?s)(?:iscsi|iser)://[^/%@\s]*%([^/]+)@`),
	regexp.MustCompile(`(?s)rbd:.*:key=([^:,"]+)`),
}

var (
	// secretData is the payload of QEMU's secret object.
	secretData = regexp.MustCompile(`(?s)(?:^|,)data=` + optionValue + `|"data"\s*:\s*"((?:[^"\\]|\\.)+)`)
	// secretFlag is a flag whose secret is the next argument.
	secretFlag = regexp.MustCompile(`(?i)^--[\w-]*` + secretKey + `$`)
	// indirectSecret is nbdkit's way to name a file or descriptor that has it.
	indirectSecret = regexp.MustCompile(`(?i)^[\w.-]*(?:password|passphrase)=(?:\+.+|-\d*)$`)
)

// Display returns a command as one line, escaped and with its secrets masked.
func Display(words []string) string {
	shown := make([]string, len(words))
	for i, word := range words {
		word = maskSecrets(word, secretsIn(words, i))
		if word == "" || strings.ContainsAny(word, " '\"") || driver.Printable(word) != word {
			word = strconv.Quote(word)
		}
		shown[i] = word
	}
	return strings.Join(shown, " ")
}

// HasSecret reports whether a command holds what looks like a password or a key.
func HasSecret(words []string) bool { return len(secretValues(words)) > 0 }

// span is a range of bytes in a text.
type span struct{ start, end int }

// secretsIn finds the secrets in the i-th word of a command.
func secretsIn(words []string, i int) (found []span) {
	word := words[i]
	if indirectSecret.MatchString(word) {
		return nil
	}
	if i > 0 && i < len(words)-1 && word != "" && secretFlag.MatchString(words[i-1]) {
		return []span{{0, len(word)}}
	}
	patterns := secretPatterns
	if strings.Contains(word, "secret") {
		patterns = append(slices.Clip(patterns), secretData)
	}
	for _, pattern := range patterns {
		for _, match := range pattern.FindAllStringSubmatchIndex(word, -1) {
			for group := range slices.Chunk(match[2:], 2) {
				if group[0] >= 0 {
					found = append(found, span{group[0], group[1]})
				}
			}
		}
	}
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
	slices.SortFunc(secrets, func(a, b span) int { return a.start - b.start })
	var masked strings.Builder
	var at int
	for _, s := range secrets {
		if s.start >= at {
			masked.WriteString(word[at:s.start] + secretMask)
		}
		at = max(at, s.end)
	}
	return masked.String() + word[at:]
}

// maskRepeats masks the secrets wherever text repeats them, however they
// overlap. If text was cut, it may begin in the middle of one.
func maskRepeats(text string, cut bool, secrets []string) string {
	var found []span
	for _, secret := range secrets {
		for at := range len(text) {
			if strings.HasPrefix(text[at:], secret) {
				found = append(found, span{at, at + len(secret)})
			}
			if cut && at < len(secret) && strings.HasSuffix(secret, text[:at+1]) {
				found = append(found, span{0, at + 1})
			}
		}
	}
	return maskSecrets(text, found)
}
