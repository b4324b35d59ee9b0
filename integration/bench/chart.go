package main

import (
	"fmt"
	"html"
	"strconv"
	"strings"
)

const (
	chartWidth = 760
	barsLeft   = 280
	barsWidth  = 390
	rowHeight  = 20

	ourColour   = "#0b6bcb"
	otherColour = "#8c959f"
)

type bar struct {
	program, label string
	value          float64
	ours           bool
}

// group is bars that share a scale, on which full is the whole width.
type group struct {
	name string
	full float64
	bars []bar
}

type groups []group

func (gs *groups) add(name string, b bar) *group {
	if len(*gs) == 0 || (*gs)[len(*gs)-1].name != name {
		*gs = append(*gs, group{name: name})
	}
	g := &(*gs)[len(*gs)-1]
	g.bars = append(g.bars, b)
	return g
}

// newBar takes its length from the number that label starts with, if any.
func newBar(program, label string) bar {
	number, _, _ := strings.Cut(strings.TrimPrefix(label, "over "), " ")
	value, _ := strconv.ParseFloat(number, 64)
	return bar{program, label, value, strings.HasPrefix(program, "nbdcpy")}
}

func goodputGroups(t table) (gs groups) {
	for _, r := range t.rows {
		g := gs.add(r[0]+", "+t.cell(r, "direction"), newBar(t.cell(r, "program"), t.cell(r, "goodput")))
		if g.full = 1; strings.HasPrefix(r[0], "ssh-") {
			g.full = 3 // compression passes the link's rate
		}
	}
	return gs
}

// timeGroups leaves the variants of nbdcpy, which follow its own row, to the table.
func timeGroups(t table) (gs groups) {
	for i, r := range t.rows {
		b := newBar(t.cell(r, "program"), t.cell(r, "time"))
		if !b.ours || i == 0 || t.rows[i-1][0] != r[0] {
			g := gs.add(r[0], b)
			g.full = max(g.full, b.value)
		}
	}
	return gs
}

type canvas struct {
	strings.Builder
	y int
}

func (c *canvas) label(x int, attributes, text string) {
	fmt.Fprintf(c, `<text x="%d" y="%d" %s>%s</text>`+"\n", x, c.y+13, attributes, html.EscapeString(text))
}

func (c *canvas) panel(title string, gs groups) {
	if gs == nil {
		return
	}
	c.y += 12
	c.label(16, `font-weight="bold"`, title)
	c.y += 32
	for _, g := range gs {
		c.label(16, `font-weight="bold"`, g.name)
		for _, b := range g.bars {
			width, colour := max(1, int(barsWidth*b.value/g.full)), otherColour
			if b.ours {
				colour = ourColour
			}
			c.label(barsLeft-8, `text-anchor="end"`, b.program)
			fmt.Fprintf(c, `<rect x="%d" y="%d" width="%d" height="%d" fill="%s"/>`+"\n", barsLeft, c.y, width, rowHeight-4, colour)
			c.label(barsLeft+width+6, `fill="#57606a"`, b.label)
			c.y += rowHeight
		}
		c.y += rowHeight * 3 / 4
	}
}

func chart(wide, times table) string {
	var c canvas
	c.panel("Goodput as a share of a wide-area link: longer is better.", goodputGroups(wide))
	c.panel("Wall time: shorter is better. Each workload has its own scale.", timeGroups(times))
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>Goodput and wall time of nbdcpy and its peers</title>
<rect width="100%%" height="100%%" fill="#fff"/>
%[3]s</svg>
`, chartWidth, c.y, c.String())
}
