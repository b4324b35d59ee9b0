// Package completion writes shells' completion scripts from the command line's
// model. A value's "complete" tag says whether it is a "file" or a "dir".
package completion

import (
	"embed"
	"slices"
	"strings"
	"text/template"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/argv"
	"nbdcpy/cmd/internal/text"
)

//go:embed *.tmpl
var templates embed.FS

// value is what may follow a flag, or stand as an argument.
type value struct {
	Name    string
	Kind    string // "file", "dir" or empty
	Choices []string
}

type flag struct {
	Long, Short, Help string
	Value             *value // nil for a switch
}

type verb struct {
	Name, Help string
	Flags      []flag
	Arguments  []value
}

type model struct {
	Program string
	Verbs   []verb
	// Default is the verb that a line without one means.
	Default verb
	// Valued has each flag that takes a value, once.
	Valued []flag
}

// Script returns the script for "bash", "zsh" or "fish".
func Script(app *kong.Node, shell string) string {
	functions := template.FuncMap{
		"join":  func(words []string) string { return strings.Join(words, " ") },
		"quote": func(s string) string { return text.Quote(s) },
		// zsh's _arguments gives these characters a meaning within a description.
		"zsh":  strings.NewReplacer(`[`, `\[`, `]`, `\]`, `:`, `\:`, `'`, `'\''`).Replace,
		"fish": strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace,
	}
	var script strings.Builder
	parsed := template.Must(template.New("").Funcs(functions).ParseFS(templates, "*.tmpl"))
	if err := parsed.ExecuteTemplate(&script, shell+".tmpl", modelOf(app)); err != nil {
		panic(err)
	}
	return script.String()
}

func modelOf(app *kong.Node) model {
	m := model{Program: app.Name}
	for _, node := range app.Children {
		if node.Hidden {
			continue
		}
		v := verb{Name: node.Name, Help: firstSentence(node.Help)}
		for _, f := range slices.Concat(node.Flags, app.Flags) {
			v.Flags = append(v.Flags, spellings(f)...)
		}
		for _, argument := range node.Positional {
			v.Arguments = append(v.Arguments, *valueOf(argument, argument.Name))
		}
		for _, f := range v.Flags {
			if f.Value != nil && !slices.ContainsFunc(m.Valued, func(known flag) bool { return known.Long == f.Long }) {
				m.Valued = append(m.Valued, f)
			}
		}
		if m.Verbs = append(m.Verbs, v); v.Name == argv.DefaultVerb {
			m.Default = v
		}
	}
	return m
}

func spellings(f *kong.Flag) (flags []flag) {
	for _, name := range append([]string{f.Name}, f.Aliases...) {
		spelling := flag{Long: name, Help: firstSentence(f.Help)}
		if f.Short != 0 && name == f.Name {
			spelling.Short = string(f.Short)
		}
		if !f.IsBool() {
			spelling.Value = valueOf(f.Value, f.FormatPlaceHolder())
		}
		flags = append(flags, spelling)
	}
	return flags
}

func valueOf(v *kong.Value, name string) *value {
	described := &value{Name: strings.ToLower(name), Kind: v.Tag.Get("complete")}
	if v.Enum != "" {
		described.Choices = v.EnumSlice()
	}
	return described
}

func firstSentence(help string) string {
	sentence, _, _ := strings.Cut(help, ". ")
	return strings.TrimSuffix(sentence, ".")
}
