package argv

import (
	"fmt"
	"os"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/alecthomas/kong"
)

// synonyms are what people try before they know the verbs.
var synonyms = map[string]string{
	"copy": "run", "cp": "run", "start": "run", "continue": "resume", "check": "verify", "repair": "verify --repair",
	"list": "status --all", "ls": "status --all", "wait": "status --wait", "watch": "status --watch",
	"pause": "stop", "cancel": "stop", "history": "log", "rm": "forget", "version": "--version",
}

// mistypedVerb fails if the first word of a line without a verb was meant as
// one. A file's name, before one more argument, is always a source.
func mistypedVerb(app *kong.Node, first string, line Line) error {
	_, absent := os.Lstat(first)
	pair := len(line.Arguments) == 2
	if first == "" || pair && absent == nil {
		return nil
	}
	if verb := nearestVerb(app, first, pair); verb != "" {
		return fmt.Errorf("there is no command %q: did you mean %q?", first, verb)
	}
	if absent != nil && !pair && !strings.ContainsAny(first, ":/.-[") && knowsFlags(verbNamed(app, DefaultVerb), line) {
		return fmt.Errorf("there is no command or file %q", first)
	}
	return nil
}

// nearestVerb returns the verb that word was probably meant to be, or "". It is
// stricter if word could also be a mistyped source.
func nearestVerb(app *kong.Node, word string, couldBeSource bool) string {
	word = strings.ToLower(word)
	if verb, ok := synonyms[word]; ok || strings.ContainsAny(word, ":/."+Joint) {
		return verb
	}
	nearest, least := "", 3
	for _, verb := range app.Children {
		distance := levenshtein.ComputeDistance(word, verb.Name)
		if len(word) >= 3 && strings.HasPrefix(verb.Name, word) {
			distance = min(distance, 1)
		}
		short := len(verb.Name) < 5 && (couldBeSource || len(word) < 3)
		if !verb.Hidden && distance < least && (distance < 2 || !short) {
			nearest, least = verb.Name, distance
		}
	}
	return nearest
}
