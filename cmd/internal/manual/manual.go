// Package manual writes the manual page from the command line's model.
package manual

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Topic is a section that the model does not have. Its Text is paragraphs, in
// which a line that starts with a tab is shown as it is.
type Topic struct{ Title, Text string }

var escaper = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`)

// escape makes one line of text mean nothing to roff.
func escape(s string) string {
	if s = escaper.Replace(s); strings.HasPrefix(s, ".") {
		return `\&` + s
	}
	return s
}

type page struct{ strings.Builder }

func (p *page) line(format string, args ...any) { fmt.Fprintf(p, format+"\n", args...) }

// Page returns the page as roff. The flags of a group are listed once, after
// the commands that share them.
func Page(app *kong.Node, version string, topics []Topic) string {
	p := &page{}
	p.line(`.TH %s 1 "" "%s %s" "User Commands"`, strings.ToUpper(app.Name), app.Name, escape(version))
	p.line(".nh\n.ad l\n.SH NAME\n%s \\- %s", app.Name, escape(strings.ToLower(app.Help[:1])+strings.TrimSuffix(app.Help[1:], ".")))
	verbs := slices.DeleteFunc(slices.Clone(app.Children), func(verb *kong.Node) bool { return verb.Hidden })
	p.line(".SH SYNOPSIS\n.nf")
	for _, verb := range verbs {
		p.line(`\fB%s\fR%s`, app.Name+" "+verb.Name, arguments(verb))
	}
	p.line(".fi\n.SH OPTIONS")
	p.flags(app.Flags)

	p.line(".SH COMMANDS")
	var titles []string
	groups := map[string][]*kong.Flag{}
	for _, verb := range verbs {
		for _, title := range p.verb(verb) {
			if groups[title] == nil {
				titles, groups[title] = append(titles, title), flagsOf(verb, title)
			}
		}
	}
	for _, title := range titles {
		p.line(`.SH "%s OPTIONS"`, escape(strings.ToUpper(title)))
		p.flags(groups[title])
	}
	for _, topic := range topics {
		p.line(`.SH "%s"`, escape(strings.ToUpper(topic.Title)))
		p.text(topic.Text)
	}
	return p.String()
}

func arguments(verb *kong.Node) (s string) {
	if len(verb.Flags) > 0 {
		s = ` [\fIoptions\fR]`
	}
	for _, argument := range verb.Positional {
		s += ` \fI` + escape(strings.ToUpper(argument.Name)) + `\fR`
	}
	return s
}

// groupOf returns the title of a flag's group without its remark, or "".
func groupOf(flag *kong.Flag) string {
	if flag.Group == nil {
		return ""
	}
	title, _, _ := strings.Cut(flag.Group.Title, ",")
	return title
}

func flagsOf(verb *kong.Node, title string) []*kong.Flag {
	return slices.DeleteFunc(slices.Clone(verb.Flags), func(flag *kong.Flag) bool { return groupOf(flag) != title })
}

// verb describes a command, and returns the titles of the groups that it takes.
func (p *page) verb(verb *kong.Node) (titles []string) {
	p.line(".SS %s", verb.Name)
	p.text(verb.Help + "\n\n" + verb.Detail)
	for _, argument := range verb.Positional {
		p.line(".TP\n\\fI%s\\fR\n%s", escape(strings.ToUpper(argument.Name)), escape(argument.Help))
	}
	p.flags(flagsOf(verb, ""))
	for _, flag := range verb.Flags {
		if title := groupOf(flag); title != "" && !slices.Contains(titles, title) {
			titles = append(titles, title)
		}
	}
	if len(titles) > 0 {
		p.text("It also takes these groups of options: " + strings.ToLower(strings.Join(titles, ", ")) + ".")
	}
	return titles
}

func (p *page) flags(flags []*kong.Flag) {
	for _, flag := range flags {
		name := `\fB` + escape("--"+flag.Name) + `\fR`
		if flag.Short != 0 {
			name = fmt.Sprintf(`\fB\-%c\fR, %s`, flag.Short, name)
		}
		if !flag.IsBool() {
			name += `=\fI` + escape(flag.FormatPlaceHolder()) + `\fR`
		}
		p.line(".TP\n%s\n%s", name, escape(flag.Help))
		for _, variable := range flag.Envs {
			p.line(`Also set by \fB%s\fR.`, variable)
		}
	}
}

func (p *page) text(text string) {
	for paragraph := range strings.SplitSeq(text, "\n\n") {
		if paragraph == "" {
			continue
		}
		p.line(".PP")
		literal := paragraph[0] == '\t'
		if literal {
			p.line(".nf")
		}
		for line := range strings.SplitSeq(paragraph, "\n") {
			p.line("%s", escape(strings.TrimPrefix(line, "\t")))
		}
		if literal {
			p.line(".fi")
		}
	}
}
