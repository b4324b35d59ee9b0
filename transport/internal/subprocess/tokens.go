package subprocess

import (
	"regexp"
	"strings"
)

// A share link or a ticket has its secret in the path. No name marks that, so a
// part of a path is secret if its place says so, or if it looks random.

var (
	webPath = regexp.MustCompile(`(?i)\bhttps?://[^/?#\s"]*(/[^?#\s"]*)`)
	// pathWord is a long part of a path, without a file's extensions.
	pathWord = regexp.MustCompile(`[\w+%~-]{15,}`)
	// shareFolder comes before the token of a share link.
	shareFolder = regexp.MustCompile(`(?i)/(s|p|shares?|public|tickets?)/$`)
	hexOrUUID   = regexp.MustCompile(`(?i)[0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}`)
)

func inPaths(text string) (found []span) {
	for _, at := range captured(webPath, text) {
		path := text[at.start:at.end]
		for _, m := range pathWord.FindAllStringIndex(path, -1) {
			before, word, isFile := path[:m[0]], path[m[0]:m[1]], strings.HasPrefix(path[m[1]:], ".")
			announced := !isFile && (shareFolder.MatchString(before) || isSecretName(lastFolder(before)))
			if announced || hexOrUUID.MatchString(word) || looksRandom(word) {
				found = append(found, span{at.start + m[0], at.start + m[1]})
			}
		}
	}
	return found
}

func lastFolder(path string) string {
	path = strings.TrimSuffix(path, "/")
	return path[strings.LastIndex(path, "/")+1:]
}

// looksRandom counts the steps between letters and digits, and from small letters to
// capitals. Random text takes one at nearly every second character, and a name seldom.
func looksRandom(word string) bool {
	small := func(c byte) bool { return 'a' <= c && c <= 'z' }
	capital := func(c byte) bool { return 'A' <= c && c <= 'Z' }
	digit := func(c byte) bool { return '0' <= c && c <= '9' }
	steps := 0
	for i := 1; i < len(word); i++ {
		if a, b := word[i-1], word[i]; small(a) && capital(b) || digit(a) && (small(b) || capital(b)) || (small(a) || capital(a)) && digit(b) {
			steps++
		}
	}
	return 4*steps > len(word)
}
