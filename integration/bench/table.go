package main

import (
	"slices"
	"strings"
)

// row is the cells of a line in a Markdown table. The first names the workload.
type row []string

func (r row) String() string { return "| " + strings.Join(r, " | ") + " |\n" }

func parseRow(line string) row {
	cells := strings.Split(strings.Trim(strings.TrimSpace(line), "|"), "|")
	for i := range cells {
		cells[i] = strings.TrimSpace(cells[i])
	}
	return cells
}

// layout is a table's first two lines.
type layout struct{ headings, alignment row }

var (
	wideLayout = layout{
		row{"workload", "direction", "program", "goodput", "on the wire", "peak memory", "targets"},
		row{"---", "---", "---", "--:", "--:", "--:", "---"},
	}
	timesLayout = layout{
		row{"workload", "program", "time", "CPU", "peak memory", "runs", "share of the fastest peer's time", "target"},
		row{"---", "---", "--:", "--:", "--:", "--:", "--:", "---"},
	}
	figuresLayout = layout{
		row{"workload", "figure", "measured", "target"},
		row{"---", "---", "--:", "---"},
	}
)

type table struct {
	layout
	rows []row
}

func (t table) String() string {
	var out strings.Builder
	for _, r := range slices.Concat([]row{t.headings, t.alignment}, t.rows) {
		out.WriteString(r.String())
	}
	return out.String()
}

// cell returns what r has under a heading.
func (l layout) cell(r row, heading string) string { return r[slices.Index(l.headings, heading)] }
