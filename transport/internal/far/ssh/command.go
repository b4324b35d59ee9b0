package ssh

import (
	"path/filepath"
	"slices"
	"strings"
)

const (
	// valueFlags are those of ssh that take a value.
	valueFlags = "BDEFIJLOPQRSWbceilmopw"
	// overruledFlags cannot be undone by a later one. -M starts a master, and the others hide the reason for a failure.
	overruledFlags = "MqyE"
)

func isSSH(word string) bool { return filepath.Base(word) == "ssh" }

// splitOptions reads ssh's arguments as getopt does. It returns the options without the overruled ones, and what follows them.
func splitOptions(args []string) (options, rest []string) {
	for len(args) > 0 && len(args[0]) > 1 && args[0][0] == '-' && args[0] != "--" {
		word, value := "-", []string(nil)
		cluster := args[0][1:]
		for args = args[1:]; cluster != ""; {
			flag := cluster[:1]
			if cluster = cluster[1:]; strings.Contains(valueFlags, flag) {
				if cluster == "" && len(args) > 0 {
					value, args = args[:1], args[1:]
				}
				flag, cluster = flag+cluster, ""
			}
			if strings.Contains(overruledFlags, flag[:1]) {
				value = nil
			} else {
				word += flag
			}
		}
		if word != "-" {
			options = append(append(options, word), value...)
		}
	}
	return options, args
}

// overrule returns the user's command with options that prevail over its own: of two values, ssh takes
// the first. In a command whose ssh cannot be told, such as a script, they can only come last.
func overrule(command, firm []string) []string {
	for i, word := range command {
		if options, rest := splitOptions(command[i+1:]); isSSH(word) && len(rest) == 0 {
			return slices.Concat(command[:i+1], firm, options)
		}
	}
	return slices.Concat(command, firm)
}

// overruleProxy does the same for the line that ssh gives to a shell for a ProxyJump or ProxyCommand,
// if that runs ssh. The firm options must need no quotes.
func overruleProxy(line string, firm []string) (_ string, runsSSH bool) {
	words := strings.Split(line, " ")
	if len(words) < 3 || words[0] != "exec" || !isSSH(words[1]) {
		return line, false
	}
	// Where quotes begin, words are no longer what they seem.
	plain := 2
	for plain < len(words) && words[plain] != "" && !strings.ContainsAny(words[plain], "'\"\\$`\t") {
		plain++
	}
	if plain < len(words) && words[plain-1] == "-E" {
		plain--
	}
	options, rest := splitOptions(words[2:plain])
	if len(rest) > 0 && rest[0] != "--" { // ssh takes options after the host too
		later, command := splitOptions(rest[1:])
		rest = slices.Concat(rest[:1], later, command)
	}
	return strings.Join(slices.Concat(words[:2], firm, options, rest, words[plain:]), " "), true
}
