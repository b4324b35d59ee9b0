package main

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"nbdcpy/integration/internal/testbed"
)

type report struct {
	settings
	machine   string
	versions  []string
	crossings []crossing
	races     []race
	figures   []figure
	broken    []string
}

// race is the timings of one workload.
type race struct {
	workload string
	target   float64 // for the subject, as a share of the fastest peer's time
	entries  []*entry
}

type entry struct {
	program
	runs []cost
}

// figure is any result other than a program's time in a race.
type figure struct {
	workload, what string
	value          float64
	unit, target   string
	met            bool
}

func (e *entry) totalSeconds() (total float64) {
	for _, c := range e.runs {
		total += c.seconds
	}
	return total
}

// median counts a stopped run at the limit, which flatters the program.
func (e *entry) median() (m cost) {
	var seconds, cpu, peak []float64
	for _, c := range e.runs {
		seconds, cpu, peak = append(seconds, c.seconds), append(cpu, c.cpuSeconds), append(peak, c.peakMiB)
		m.stopped = m.stopped || c.stopped
	}
	m.seconds, m.cpuSeconds, m.peakMiB = median(seconds), median(cpu), median(peak)
	return m
}

func (c cost) time() string {
	if c.stopped {
		return "over " + quantity(c.seconds, "s")
	}
	return quantity(c.seconds, "s")
}

// pace is the fastest peer's time, or infinite if no peer ran.
func (r race) pace() float64 {
	pace := math.Inf(1)
	for _, e := range r.entries {
		if e.role == peer {
			pace = min(pace, e.median().seconds)
		}
	}
	return pace
}

// quantity gives about three digits.
func quantity(value float64, unit string) string {
	decimals := 2
	switch {
	case value >= 100 || value == math.Trunc(value):
		decimals = 0
	case value >= 10:
		decimals = 1
	}
	return strconv.FormatFloat(value, 'f', decimals, 64) + " " + unit
}

func verdict(target string, met bool) string {
	switch {
	case target == "":
		return ""
	case met:
		return target + ", met"
	}
	return target + ", **missed**"
}

func (r *report) describeMachine(b *testbed.Bed) {
	processor := runtime.GOARCH
	info, err := os.ReadFile("/proc/cpuinfo")
	b.Must(err)
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); match != nil {
		processor = string(match[1])
	}
	r.machine = fmt.Sprintf("%d cores of %s, %s; the disk has %s", runtime.NumCPU(), processor,
		strings.TrimSpace(b.Tool("uname", "-sr")), strings.Fields(b.Tool("df", "--output=fstype", r.disk))[1])
	for _, tool := range []string{testbed.Binary(), "nbdcopy", "qemu-img", "nbdkit", "cp", "fio"} {
		line, _, _ := strings.Cut(b.Tool(tool, "--version"), "\n")
		r.versions = append(r.versions, line)
	}
}

func (r *report) times() table {
	t := table{layout: timesLayout}
	for _, race := range r.races {
		for _, e := range race.entries {
			c := e.median()
			var cpu, peak, ratio, target string
			if !c.stopped {
				cpu, peak = quantity(c.cpuSeconds, "s"), quantity(math.Round(c.peakMiB), "MiB")
			}
			if share := c.seconds / race.pace(); e.role < peer && share > 0 {
				ratio = fmt.Sprintf("%.2f", share)
				if e.role == subject && race.target > 0 {
					target = verdict(fmt.Sprintf("≤ %.2f", race.target), share <= race.target)
				}
			}
			t.rows = append(t.rows, row{race.workload, e.name, c.time(), cpu, peak, strconv.Itoa(len(e.runs)), ratio, target})
		}
	}
	return t
}

// tables leaves out what a workload recorded before it broke.
func (r *report) tables() []table {
	wide, figures := table{layout: wideLayout}, table{layout: figuresLayout}
	for _, c := range r.crossings {
		wide.rows = append(wide.rows, c.row())
	}
	for _, f := range r.figures {
		figures.rows = append(figures.rows, row{f.workload, f.what, quantity(f.value, f.unit), verdict(f.target, f.met)})
	}
	tables := []table{wide, r.times(), figures}
	for i, t := range tables {
		tables[i].rows = slices.DeleteFunc(t.rows, func(cells row) bool { return slices.Contains(r.broken, cells[0]) })
	}
	return tables
}

func (r *report) markdown() string {
	var out strings.Builder
	for _, t := range r.tables() {
		if len(t.rows) > 0 {
			fmt.Fprintln(&out, t)
		}
	}
	fmt.Fprintf(&out, "Machine: %s.\n\nVersions: %s.\n", r.machine, strings.Join(r.versions, "; "))
	if r.races != nil {
		fmt.Fprintf(&out, "\nTimes are medians. A peer is stopped after %v, and then counts as that.\n", r.limit)
	}
	if r.shrink > 1 {
		fmt.Fprintf(&out, "\n**A smoke run: sizes are 1/%d of those that the targets are for.**\n", r.shrink)
	}
	if r.broken != nil {
		fmt.Fprintf(&out, "\n**Failed: %s.**\n", strings.Join(r.broken, ", "))
	}
	return out.String()
}
