// Command bench times nbdcpy beside nbdcopy, qemu-img and cp, and prints the
// figures as Markdown. Run it on a quiet machine:
//
//	go run ./integration/bench [flags] [WORKLOAD|GROUP...]
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/integration/internal/wan"
)

const (
	kib = testbed.KiB
	mib = testbed.MiB
	gib = testbed.GiB
	tib = testbed.TiB
)

type settings struct {
	runs             int
	shrink           int64
	limit, wideLimit time.Duration
	memory, disk     string
	programs         string
	page             string
}

type workload struct {
	name, about string
	run         func(*trial)
}

var near = testbed.Shape{RoundTrip: 20 * time.Millisecond, Rate: 100 * mib}

var workloads = []workload{
	{"wide-clean", "192 MiB each way over real TCP, 100 Mbit/s and 100 ms (as root)", wideLink{leastGoodput: 0.85}.run},
	{"wide-loss", "the same with 0.5% of the packets lost", wideLink{loss: 0.005, leastGoodput: 0.75}.run},
	{"wide-reset", "the same with all connections reset every 5 s",
		wideLink{trouble: (*wan.Link).Reset, every: 5 * time.Second, leastGoodput: 0.60, mostOnWire: 1.25}.run},
	{"wide-silent", "the same with all connections silently forgotten every 10 s",
		wideLink{trouble: (*wan.Link).Forget, every: 10 * time.Second, leastGoodput: 0.50}.run},
	{"ssh-clean", "512 MiB of a system disk each way, behind sshd on the link of wide-clean (as root)", wideLink{leastGoodput: 2.4}.runOverSSH},
	{"ssh-port-only", "the same behind a firewall that leaves only the port of ssh open", wideLink{firewalled: true, leastGoodput: 2.2}.runOverSSH},
	{"ssh-loss", "as ssh-clean, on the link of wide-loss", wideLink{loss: 0.005, leastGoodput: 2.1}.runOverSSH},
	{"ssh-reset", "the same on that of wide-reset", wideLink{trouble: (*wan.Link).Reset, every: 5 * time.Second, leastGoodput: 2.0}.runOverSSH},
	{"ssh-silent", "the same on that of wide-silent", wideLink{trouble: (*wan.Link).Forget, every: 10 * time.Second, leastGoodput: 1.6}.runOverSSH},
	{"sharing-ssh", "a push over ssh on 50 Mbit/s and 40 ms, alone and beside an upload (as root)", sharing(true, wan.ToFar)},
	{"sharing-nbd", "the same for a pull from nbdkit, beside a download", sharing(false, wan.ToNear)},
	{"ssh-loopback", "512 MiB of a system disk to sshd on loopback", sshLoopback},
	{"zstd-noise", "2 GiB of random data to sshd on loopback, beside no compression", compressionCost(noiseImage)},
	{"zstd-system", "the same with a system disk's data", compressionCost(repeatedSystemImage)},
	{"dense-unix", "2 GiB of data, Unix sockets", denseOverUnix},
	{"dense-tcp", "2 GiB of data, loopback TCP", dense(overTCP, 0.90)},
	{"sparse-16t", "256 MiB of data in 16 TiB, Unix sockets", sparse(16*tib, overUnix, 0.20)},
	{"sparse-1t-20ms", "256 MiB of data in 1 TiB, links of 20 ms and 100 MiB/s", sparse(tib, over(near), 0.15)},
	{"fragmented", "1 GiB of short runs of data, holes and zeroes", fragmented},
	{"file-to-file", "2 GiB between files on disk, from a cold cache", fileToFile},
	{"download-zstd", "1 GiB of a system disk in a zstd file, from a web server on loopback", downloadZstd},
	{"download-qcow2-xz", "256 MiB of it in a qcow2.xz file", downloadImageInXZ},
	{"real-disk", "2 GiB to an export of a new file on disk", realDisk},
	{"tls", "2 GiB of data, TLS on both sides", overTLS},
	{"verify", "check a copy of 2 GiB", verify},
	{"sync", "a second pass over 2 GiB with 1% of the blocks changed", syncPass},
	{"update-pages", "adopt a copy of 512 MiB with 1% of its pages changed, behind sshd on the link of wide-clean (as root)", adoption(4*kib, 3)},
	{"update-runs", "the same with 1% changed in pieces of 64 KiB", adoption(64*kib, 1.5)},
	{"update-list", "a second pass to an export of 2 GiB, with a list of such pieces", listedChanges},
	{"compare-files", "compare two files of 2 GiB, with no job", compareDisks(asFile)},
	{"compare-exports", "the same over Unix sockets", compareDisks(asExport)},
	{"serve-start", "first read from serve, with a source of 16 TiB", serveStart},
	{"serve-cold", "4 KiB reads of uncopied blocks during the copy, 20 ms away", serveCold},
	{"serve-warm", "reads of copied blocks, beside nbdkit's nbd plugin", serveWarm},
	{"scale", "10 and 100 GiB from nbdkit's pattern plugin to its null plugin", scale},
	{"journal-dense", "the journal of a dense 16 TiB copy at 90%", denseJournal},
	{"journal-scattered", "a journal of a million scattered extents", scatteredJournal},
}

func main() {
	var s settings
	flag.IntVar(&s.runs, "runs", 5, "runs of each program, of which the median counts (wide workloads have one)")
	flag.Int64Var(&s.shrink, "shrink", 1, "divide every size by this, for a smoke run")
	flag.DurationVar(&s.limit, "limit", 30*time.Second, "stop a peer after this long")
	flag.DurationVar(&s.wideLimit, "wide-limit", 45*time.Second, "stop any program in a wide workload after this long")
	flag.StringVar(&s.memory, "memory", "/dev/shm", "`folder` in memory, for images (6 GiB)")
	flag.StringVar(&s.disk, "disk", "/var/tmp", "`folder` on disk, for journals and file copies (5 GiB)")
	flag.StringVar(&s.programs, "programs", "", "run only the programs whose names match this `regexp`")
	flag.StringVar(&s.page, "update", "", "replace these workloads' rows in this Markdown `file`, and redraw the SVG beside it")
	flag.Usage = usage
	flag.Parse()
	chosen, err := choose(flag.Args())
	if err == nil {
		err = s.check()
	}
	if err == nil {
		err = run(s, chosen)
	}
	if err != nil {
		quit(err)
	}
}

// choose takes the names of workloads and of groups. No name means all.
func choose(names []string) (chosen []workload, err error) {
	if len(names) == 0 {
		return workloads, nil
	}
	named := func(w workload, name string) bool { return strings.HasPrefix(w.name+"-", name+"-") }
	for _, name := range names {
		if !slices.ContainsFunc(workloads, func(w workload) bool { return named(w, name) }) {
			return nil, fmt.Errorf("no workload %q; -h lists them", name)
		}
	}
	for _, w := range workloads {
		if slices.ContainsFunc(names, func(name string) bool { return named(w, name) }) {
			chosen = append(chosen, w)
		}
	}
	return chosen, nil
}

func (s settings) check() error {
	switch {
	case s.runs < 1 || s.shrink < 1 || s.shrink > 256:
		return errors.New("-runs must be at least 1, and -shrink from 1 to 256")
	case s.page == "":
		return nil
	case s.shrink > 1 || s.programs != "":
		return errors.New("-update takes whole workloads, so neither -shrink nor -programs")
	}
	_, err := readPage(s.page)
	return err
}

func usage() {
	fmt.Fprintln(os.Stderr, "Usage: bench [flags] [WORKLOAD|GROUP...]\n\nWorkloads (all by default; a first word such as wide names a group):")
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
	if s.page != "" {
		if err := updatePage(s.page, results.tables()); err != nil {
			return err
		}
	}
	if results.broken != nil {
		return fmt.Errorf("these workloads failed: %v", results.broken)
	}
	return nil
}
