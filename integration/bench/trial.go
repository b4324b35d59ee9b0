package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"nbdcpy/integration/internal/testbed"
)

// trial is a workload, or one run within it. Its Bed is in memory, but for the journal.
type trial struct {
	*testbed.Bed
	disk   *testbed.Bed
	scope  *scope
	report *report
}

func newTrial(s *scope, r *report) *trial {
	t := &trial{Bed: testbed.NewIn(s, r.memory), disk: testbed.NewIn(s, r.disk), scope: s, report: r}
	t.Journal, t.Threaded = t.disk.Journal, true
	return t
}

// sub runs body with servers, images and a journal that end with it.
func (t *trial) sub(name string, body func(*trial)) {
	if !t.scope.run(t.Name()+"/"+name, func(s *scope) { body(newTrial(s, t.report)) }) {
		t.Fatalf("abandoned")
	}
}

// repeat runs body once for each run, and returns the median of its results.
func (t *trial) repeat(body func(*trial) float64) float64 {
	results := make([]float64, t.report.runs)
	for i := range results {
		t.sub(fmt.Sprint(i), func(t *trial) { results[i] = body(t) })
	}
	return median(results)
}

// scaled applies -shrink to a size, and keeps it in whole blocks.
func (t *trial) scaled(size int64) int64 { return max(size/t.report.shrink/mib, 1) * mib }

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// role says how a program's time is used.
type role int

const (
	subject   role = iota // nbdcpy as users run it: the target applies
	variant               // nbdcpy with other flags
	peer                  // the fastest of these sets the pace
	bystander             // does less work, so is shown but sets no pace
)

type program struct {
	name string
	role role
	// words start the command, and the endpoints end it.
	words []string
}

func nbdcpy(name string, r role, words ...string) program {
	return program{name, r, append([]string{testbed.Binary()}, words...)}
}

// cost is what one run took.
type cost struct {
	seconds, cpuSeconds, peakMiB float64
	stopped                      bool // at the limit
	failed                       bool // a peer gave up by itself
}

// measure runs a command that must not fail. Only a peer has a limit.
func (t *trial) measure(p program, endpoints ...string) cost {
	limit := t.report.limit
	if p.role < peer {
		limit = time.Hour
	}
	c := t.attempt(p, limit, endpoints...)
	if c.failed {
		t.Fatalf("%s failed", p.name)
	}
	return c
}

// attempt runs a command to its end or the limit. Only a peer may fail. GNU time
// reports the peak memory, which in a child of this process would start from
// this process's own.
func (t *trial) attempt(p program, limit time.Duration, endpoints ...string) (c cost) {
	usage := t.Path(".usage")
	cmd := t.Command("/usr/bin/time", slices.Concat([]string{"-f", "%U %S %M", "-o", usage}, p.words, endpoints)...)
	cmd.Env = append(slices.Clip(cmd.Env), "NBDCPY_JOURNAL="+t.Journal)
	runtime.GC()
	began := time.Now()
	process := t.Launch(cmd)
	select {
	case <-process.Done():
	case <-time.After(limit):
		process.Kill()
		return cost{seconds: limit.Seconds(), stopped: true}
	}
	c.seconds = time.Since(began).Seconds()
	if p.role >= peer && process.Wait() != 0 {
		said, _, _ := strings.Cut(process.Output(), "\n")
		t.Logf("exit code %d: %s", process.Wait(), said)
		c.failed = true
		return c
	}
	process.Expect(0)
	text, err := os.ReadFile(usage)
	t.Must(err)
	var user, system, peakKiB float64
	_, err = fmt.Sscan(string(text), &user, &system, &peakKiB)
	t.Must(err)
	c.cpuSeconds, c.peakMiB = user+system, peakKiB/1024
	return c
}

// wanted applies -programs.
func (t *trial) wanted(programs []program) []program {
	pattern, err := regexp.Compile(t.report.programs)
	t.Must(err)
	return slices.DeleteFunc(slices.Clone(programs), func(p program) bool { return !pattern.MatchString(p.name) })
}

// race lets programs take turns, and records their medians. A target of 0 is none.
func (t *trial) race(target float64, programs []program, once func(*trial, program) cost) race {
	r := race{workload: t.Name(), target: target}
	for _, p := range t.wanted(programs) {
		r.entries = append(r.entries, &entry{program: p})
	}
	for range t.report.runs {
		for _, e := range r.entries {
			if e.role >= peer && e.totalSeconds() >= t.report.limit.Seconds() {
				continue // so far behind that more runs would tell nothing
			}
			t.sub(e.name, func(t *trial) {
				c := once(t, e.program)
				t.Logf("%.2f s, %.2f s of CPU, %.0f MiB", c.seconds, c.cpuSeconds, c.peakMiB)
				e.runs = append(e.runs, c)
			})
		}
	}
	t.report.races = append(t.report.races, r)
	return r
}

// note records a figure that has no target.
func (t *trial) note(what string, value float64, unit string) {
	t.record(figure{what: what, value: value, unit: unit})
}

func (t *trial) atMost(what string, value, target float64, unit string) {
	t.record(figure{what: what, value: value, unit: unit, target: "≤ " + quantity(target, unit), met: value <= target})
}

func (t *trial) atLeast(what string, value, target float64, unit string) {
	t.record(figure{what: what, value: value, unit: unit, target: "≥ " + quantity(target, unit), met: value >= target})
}

func (t *trial) record(f figure) {
	f.workload = t.Name()
	t.Logf("%s: %s", f.what, quantity(f.value, f.unit))
	t.report.figures = append(t.report.figures, f)
}
