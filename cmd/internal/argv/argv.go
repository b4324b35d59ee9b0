// Package argv rewrites a command line in nbdcopy's free style into the one
// order that kong parses: the verb, its flags, "--", and its arguments.
package argv

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Joint stands between the words of a bracketed command that have become one
// argument. No real argument can hold it.
const Joint = "\x00"

// DefaultVerb is meant when a command line has none.
const DefaultVerb = "run"

// Line is a command line taken apart.
type Line struct {
	// Verb is empty for a line that has no arguments, such as "--help".
	Verb      string
	Flags     []string
	Arguments []string
}

// Words returns what kong is to parse.
func (l Line) Words() []string {
	if l.Verb == "" {
		return l.Flags
	}
	return slices.Concat([]string{l.Verb}, l.Flags, []string{"--"}, l.Arguments)
}

// Parse takes args apart. It leaves unknown flags for kong to refuse.
func Parse(app *kong.Node, args []string) (Line, error) {
	args, err := joinCommands(args)
	if err != nil {
		return Line{}, err
	}
	line, beforeDashes := separate(valueFlags(app), args)
	if len(line.Arguments) == 0 {
		return line, nil
	}
	first := line.Arguments[0]
	switch {
	case beforeDashes > 0 && first == "help":
		return Parse(app, append(line.Arguments[1:min(2, len(line.Arguments))], "--help"))
	case beforeDashes > 0 && slices.ContainsFunc(app.Children, func(verb *kong.Node) bool { return verb.Name == first }):
		line.Verb, line.Arguments = first, line.Arguments[1:]
		return line, nil
	}
	// A word that names no file is no source, and a copy has two arguments.
	if _, err := os.Lstat(first); beforeDashes > 0 && (err != nil || len(line.Arguments) != 2) {
		if verb := nearestVerb(app, first, len(line.Arguments) == 2); verb != "" {
			return line, fmt.Errorf("there is no command %q: did you mean %q?", first, verb)
		}
		if err != nil && len(line.Arguments) != 2 && !strings.ContainsAny(first, ":/.-"+Joint) {
			return line, fmt.Errorf("there is no command or file %q", first)
		}
	}
	line.Verb = DefaultVerb
	return line, nil
}

// joinCommands makes one argument of each "[ CMD ARGS ]", so that the command's
// flags are not taken for ours.
func joinCommands(args []string) ([]string, error) {
	var joined []string
	for len(args) > 0 {
		end := 1
		if args[0] == "[" || strings.HasPrefix(args[0], "--") && strings.HasSuffix(args[0], "=[") {
			if end = slices.Index(args, "]") + 1; end == 0 {
				return nil, errors.New("the command has no closing ], which must be a word of its own: [ CMD ARGS ]")
			}
		}
		joined, args = append(joined, strings.Join(args[:end], Joint)), args[end:]
	}
	return joined, nil
}

// valueFlags maps each spelling of a flag that takes a value to its long name.
func valueFlags(app *kong.Node) map[string]string {
	names := map[string]string{}
	for _, verb := range app.Children {
		for _, flag := range verb.Flags {
			if flag.IsBool() {
				continue
			}
			names["--"+flag.Name] = "--" + flag.Name
			if flag.Short != 0 {
				names["-"+string(flag.Short)] = "--" + flag.Name
			}
		}
	}
	return names
}

// separate sorts args into flags and arguments, and counts the arguments that
// came before any "--". A value is attached to its flag, so it may start with a dash.
func separate(valued map[string]string, args []string) (line Line, beforeDashes int) {
	for i := 0; i < len(args); i++ {
		arg := args[i]
		switch {
		case arg == "--":
			beforeDashes = len(line.Arguments)
			line.Arguments = append(line.Arguments, args[i+1:]...)
			return line, beforeDashes
		case len(arg) < 2 || arg[0] != '-' || '0' <= arg[1] && arg[1] <= '9':
			line.Arguments = append(line.Arguments, arg)
			continue
		}
		// In a cluster such as -pC4, the first flag with a value takes the rest.
		for at := 1; arg[1] != '-' && at < len(arg); at++ {
			if long, ok := valued["-"+arg[at:at+1]]; ok {
				if at > 1 {
					line.Flags = append(line.Flags, arg[:at])
				}
				if value := arg[at+1:]; value != "" {
					long += "=" + strings.TrimPrefix(value, "=")
				}
				arg = long
			}
		}
		if _, ok := valued[arg]; ok && i+1 < len(args) && !strings.HasPrefix(args[i+1], "--") {
			i++
			arg += "=" + args[i]
		}
		line.Flags = append(line.Flags, arg)
	}
	return line, len(line.Arguments)
}

// Conceal cuts the commands and URIs of the line short where a message repeats
// them, because they may hold a password.
func (l Line) Conceal(message string) string {
	for _, arg := range l.Arguments {
		if at := strings.IndexAny(arg, Joint+" :"); at > 0 && (arg[0] == '[' || strings.ContainsAny(arg, "@?")) {
			message = strings.ReplaceAll(message, arg, arg[:at]+"...")
		}
	}
	return message
}
