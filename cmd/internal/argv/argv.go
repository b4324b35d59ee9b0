// Package argv rewrites a command line in nbdcopy's free style into the one
// order that kong parses: the verb, its flags, "--", and its arguments.
package argv

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/units"
)

// Joint stands between the words of a bracketed command that have become one
// argument. No real argument can hold it.
const Joint = "\x00"

// DefaultVerb is meant when a command line has none.
const DefaultVerb = "run"

// Line is a command line taken apart.
type Line struct {
	// Verb is empty for a line that is only about the program, such as "--help".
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
	asksAbout := slices.ContainsFunc(line.Flags, func(flag string) bool { return has(app, flag) })
	var first string
	if beforeDashes > 0 {
		first = line.Arguments[0]
	}
	switch {
	case first == "help":
		return Parse(app, append(line.Arguments[1:min(2, len(line.Arguments))], "--help"))
	case verbNamed(app, first) != nil:
		line.Verb, line.Arguments = first, line.Arguments[1:]
	case len(line.Arguments) == 0 && asksAbout:
		return line, nil
	default:
		if err := mistypedVerb(app, first, line); err != nil {
			return line, err
		}
		line.Verb = DefaultVerb
	}
	verb := verbNamed(app, line.Verb)
	// An unknown flag may have taken one of the arguments for its value, so it comes first.
	if asksAbout || len(line.Arguments) == len(verb.Positional) || len(line.Arguments) == 0 && optional(verb) || !knowsFlags(verb, line) {
		return line, nil
	}
	return line, miscounted(verb, len(line.Arguments))
}

// optional reports whether a verb may go without its arguments.
func optional(verb *kong.Node) bool { return len(verb.Positional) > 0 && !verb.Positional[0].Required }

func verbNamed(app *kong.Node, name string) *kong.Node {
	if i := slices.IndexFunc(app.Children, func(verb *kong.Node) bool { return verb.Name == name }); i >= 0 {
		return app.Children[i]
	}
	return nil
}

// has reports whether an argument is, or starts with, one of a node's own flags.
func has(node *kong.Node, arg string) bool {
	name, _, _ := strings.Cut(arg, "=")
	return slices.ContainsFunc(node.Flags, func(flag *kong.Flag) bool {
		return name == "--"+flag.Name || slices.Contains(flag.Aliases, strings.TrimPrefix(name, "--")) ||
			flag.Short != 0 && strings.HasPrefix(name, "-"+string(flag.Short))
	})
}

func knowsFlags(verb *kong.Node, line Line) bool {
	return !slices.ContainsFunc(line.Flags, func(flag string) bool { return !has(verb, flag) })
}

// miscounted does not repeat the arguments, as kong would: they may hold a password.
func miscounted(verb *kong.Node, given int) error {
	var names []string
	for _, argument := range verb.Positional {
		names = append(names, strings.ToUpper(argument.Name))
	}
	switch {
	case optional(verb):
		return fmt.Errorf("%s takes %s or no arguments, and was given %s: name a job with --journal DIR",
			verb.Name, strings.Join(names, " and "), units.Count(int64(given), "argument"))
	case len(names) > 0:
		return fmt.Errorf("%s takes %s, and was given %s", verb.Name, strings.Join(names, " and "), units.Count(int64(given), "argument"))
	case has(verb, "--journal"):
		return fmt.Errorf("%s takes no arguments: name a job with --journal DIR", verb.Name)
	}
	return fmt.Errorf("%s takes no arguments", verb.Name)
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
