package subprocess

import (
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"nbdcpy/transport/internal/driver"
)

const (
	secretMask = "***"
	// In a server's output, a short secret is masked only where it stands alone, and a
	// tiny one only in its URL: "?part=1" must leave "HTTP 416" and "127.0.0.1" readable.
	shortSecretBytes = 5
	tinySecretBytes  = 3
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

// secretValues returns a command's secrets in each form in which a server may repeat them.
func secretValues(words []string) (values []string) {
	for i, word := range words {
		for _, s := range secretsIn(words, i) {
			value := word[s.start:s.end]
			values = append(values, value)
			if plain, err := url.PathUnescape(value); err == nil && plain != value {
				values = append(values, plain)
			}
			for _, part := range strings.FieldsFunc(value, func(r rune) bool { return strings.ContainsRune(` :;="'`, r) }) {
				if part != value && len(part) > shortSecretBytes {
					values = append(values, part)
				}
			}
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

// maskRepeats masks the secrets wherever text repeats them, however they overlap,
// and those of any URL that a server was sent on to. If text was cut, it may begin
// in the middle of one.
func maskRepeats(text string, cut bool, secrets []string) string {
	var found []span
	at := 0
	for field := range strings.SplitAfterSeq(text, " ") {
		for _, s := range inURLs(field) {
			found = append(found, span{at + s.start, at + s.end})
		}
		at += len(field)
	}
	inWord := func(i int) bool {
		return i >= 0 && i < len(text) && unicode.In(rune(text[i]), unicode.Letter, unicode.Digit)
	}
	for _, secret := range secrets {
		if len(secret) < tinySecretBytes {
			continue
		}
		for at := range len(text) {
			end := at + len(secret)
			if strings.HasPrefix(text[at:], secret) && (len(secret) >= shortSecretBytes || !inWord(at-1) && !inWord(end)) {
				found = append(found, span{at, end})
			}
			if cut && at < len(secret) && strings.HasSuffix(secret, text[:at+1]) {
				found = append(found, span{0, at + 1})
			}
		}
	}
	return maskSecrets(text, found)
}
