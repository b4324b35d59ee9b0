package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
)

// page is the lines of a Markdown file that has a table of each layout. It is the
// only record of earlier runs, so the chart is drawn from it.
type page []string

func readPage(path string) (page, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	p := page(slices.Collect(strings.Lines(string(text))))
	for _, l := range []layout{wideLayout, timesLayout, figuresLayout} {
		if !slices.Contains(p, l.headings.String()) {
			return nil, fmt.Errorf("%s has no table that starts with %q", path, l.headings)
		}
		for _, r := range p.table(l).rows {
			if len(r) != len(l.headings) {
				return nil, fmt.Errorf("%s: %q should have %d cells", path, r, len(l.headings))
			}
		}
	}
	return p, nil
}

// span returns the lines of a table.
func (p page) span(l layout) (start, end int) {
	start = slices.Index(p, l.headings.String())
	for end = start; end < len(p) && strings.HasPrefix(p[end], "|"); end++ {
	}
	return start, end
}

func (p page) table(l layout) table {
	t := table{layout: l}
	start, end := p.span(l)
	for i := start + 2; i < end; i++ {
		t.rows = append(t.rows, parseRow(p[i]))
	}
	return t
}

// with returns the page with fresh rows in place of those of the same workloads.
// Rows follow the order of the workloads, and go when their workload does.
func (p page) with(fresh table) page {
	rank := func(r row) int {
		return slices.IndexFunc(workloads, func(w workload) bool { return w.name == r[0] })
	}
	merged := p.table(fresh.layout)
	merged.rows = append(slices.DeleteFunc(merged.rows, func(old row) bool {
		return rank(old) < 0 || slices.ContainsFunc(fresh.rows, func(r row) bool { return r[0] == old[0] })
	}), fresh.rows...)
	slices.SortStableFunc(merged.rows, func(a, b row) int { return cmp.Compare(rank(a), rank(b)) })
	start, end := p.span(fresh.layout)
	return slices.Concat(p[:start], slices.Collect(strings.Lines(merged.String())), p[end:])
}

// updatePage puts fresh rows in the page at path, and redraws the chart beside it.
func updatePage(path string, fresh []table) error {
	p, err := readPage(path)
	if err != nil {
		return err
	}
	for _, t := range fresh {
		p = p.with(t)
	}
	if err := os.WriteFile(path, []byte(strings.Join(p, "")), 0o644); err != nil {
		return err
	}
	drawn := chart(p.table(wideLayout), p.table(timesLayout))
	return os.WriteFile(strings.TrimSuffix(path, ".md")+".svg", []byte(drawn), 0o644)
}
