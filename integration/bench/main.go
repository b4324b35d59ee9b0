// Command bench times nbdcpy beside nbdcopy, qemu-img and cp, and prints the
// figures as Markdown. Run it on a quiet machine:
//
//	go run ./integration/bench [flags] [WORKLOAD...]
package main

import (
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"nbdcpy/integration/internal/testbed"
)

const (
	kib = testbed.KiB
	mib = testbed.MiB
	gib = testbed.GiB
	tib = testbed.TiB
)

type settings struct {
	runs         int
	shrink       int64
	limit        time.Duration
	memory, disk string
	programs     string
	chart        string
}

type workload struct {
	name, about string
	run         func(*trial)
}

var (
	far  = testbed.Shape{RoundTrip: 100 * time.Millisecond, Rate: 500 * mib}
	near = testbed.Shape{RoundTrip: 20 * time.Millisecond, Rate: 100 * mib}
)

var workloads = []workload{
	{"dense-unix", "2 GiB of data, Unix sockets", denseOverUnix},
	{"dense-tcp", "2 GiB of data, loopback TCP", dense(overTCP, 0.90)},
	{"dense-100ms", "2 GiB of data, links of 100 ms and 500 MiB/s", dense(over(far), 0.40)},
	{"sparse-16t", "256 MiB of data in 16 TiB, Unix sockets", sparse(16*tib, overUnix, 0.20)},
	{"sparse-1t-20ms", "256 MiB of data in 1 TiB, links of 20 ms and 100 MiB/s", sparse(tib, over(near), 0.15)},
	{"fragmented", "1 GiB of short runs of data, holes and zeroes", fragmented},
	{"flaky", "512 MiB over links of 20 ms and 100 MiB/s that are cut every 0.7 s", flaky},
	{"file-to-file", "2 GiB between files on disk, from a cold cache", fileToFile},
	{"real-disk", "2 GiB to an export of a new file on disk", realDisk},
	{"tls", "2 GiB of data, TLS on both sides", overTLS},
	{"verify", "check a copy of 2 GiB", verify},
	{"sync", "a second pass over 2 GiB with 1% of the blocks changed", syncPass},
	{"serve-start", "first read from serve, with a source of 16 TiB", serveStart},
	{"serve-cold", "4 KiB reads of uncopied blocks during the copy, 20 ms away", serveCold},
	{"serve-warm", "reads of copied blocks, beside nbdkit's nbd plugin", serveWarm},
	{"scale", "10 and 100 GiB from nbdkit's pattern plugin to its null plugin", scale},
	{"journal-dense", "the journal of a dense 16 TiB copy at 90%", denseJournal},
	{"journal-scattered", "a journal of a million scattered extents", scatteredJournal},
}

func main() {
	var s settings
	flag.IntVar(&s.runs, "runs", 5, "runs of each program, of which the median counts")
	flag.Int64Var(&s.shrink, "shrink", 1, "divide every size by this, for a smoke run")
	flag.DurationVar(&s.limit, "limit", 30*time.Second, "stop a peer after this long")
	flag.StringVar(&s.memory, "memory", "/dev/shm", "`folder` in memory, for images (6 GiB)")
	flag.StringVar(&s.disk, "disk", "/var/tmp", "`folder` on disk, for journals and file copies (5 GiB)")
	flag.StringVar(&s.programs, "programs", "", "run only the programs whose names match this `regexp`")
	flag.StringVar(&s.chart, "svg", "", "draw the timings in this `file`")
	flag.Usage = usage
	flag.Parse()
	chosen := workloads
	if flag.NArg() > 0 {
		chosen = nil
	}
	for _, name := range flag.Args() {
		i := slices.IndexFunc(workloads, func(w workload) bool { return w.name == name })
		if i < 0 {
			quit(fmt.Errorf("no workload %q; -h lists them", name))
		}
		chosen = append(chosen, workloads[i])
	}
	if s.runs < 1 || s.shrink < 1 || s.shrink > 256 {
		quit(fmt.Errorf("-runs must be at least 1, and -shrink from 1 to 256"))
	}
	if err := run(s, chosen); err != nil {
		quit(err)
	}
}

func usage() {
	fmt.Fprintln(os.Stderr, "Usage: bench [flags] [WORKLOAD...]\n\nWorkloads (all by default):")
	for _, w := range workloads {
		fmt.Fprintf(os.Stderr, "  %-18s %s\n", w.name, w.about)
	}
	fmt.Fprintln(os.Stderr, "\nFlags:")
	flag.PrintDefaults()
}

func quit(err error) {
	fmt.Fprintln(os.Stderr, "bench:", err)
	os.Exit(1)
}

// run fails if a workload broke. A missed target is a result, not a failure.
func run(s settings, chosen []workload) error {
	remove, err := testbed.Build()
	if err != nil {
		return err
	}
	root := &scope{name: "bench"}
	root.Cleanup(remove)
	defer root.close()
	// Images in memory would otherwise stay there.
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		reason := <-signals
		root.close()
		quit(fmt.Errorf("%v", reason))
	}()

	results := &report{settings: s}
	root.run("versions", func(t *scope) { results.describeMachine(testbed.New(t)) })
	for _, w := range chosen {
		if !root.run(w.name, func(t *scope) { w.run(newTrial(t, results)) }) {
			results.broken = append(results.broken, w.name)
		}
	}
	fmt.Print(results.markdown())
	if s.chart != "" {
		if err := os.WriteFile(s.chart, []byte(chart(results.races)), 0o644); err != nil {
			return err
		}
	}
	if results.broken != nil {
		return fmt.Errorf("these workloads failed: %v", results.broken)
	}
	return nil
}
