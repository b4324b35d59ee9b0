package main

import (
	"bytes"
	"os"
	"time"

	"github.com/zeebo/xxh3"

	"nbdcpy/integration/internal/testbed"
	"nbdcpy/journal"
)

// checkpointBlocks is what half a second of a fast copy confirms.
const checkpointBlocks = 512

func journalBudgetMiB(dataBytes int64) float64 { return 32 + 32*float64(dataBytes)/tib }

// writeJournal makes a job between two URIs, and lets fill add to it.
func (t *trial) writeJournal(size int64, uris [2]string, fill func(*journal.Store)) {
	folder, err := journal.Acquire(t.Journal, true)
	t.Must(err)
	defer func() { t.Must(folder.Close()) }()
	store, err := folder.Create()
	t.Must(err)
	defer func() { t.Must(store.Close()) }()
	job := journal.Job{ID: "benchmark", Created: time.Now(), Dir: t.Dir, Length: size,
		BlockSize: journal.BlockSize, Prepared: true, Pass: 1}
	for i, uri := range uris {
		job.Disks[i] = journal.Disk{Words: []string{uri}, Name: uri, Size: size}
	}
	t.Must(store.Append([]journal.Event{{Kind: journal.Define, Job: &job}}))
	t.Must(store.Sync())
	fill(store)
	t.Must(store.Sync())
}

// copied returns the events that claim and confirm blocks of random data.
func (t *trial) copied(blocks journal.Span) []journal.Event {
	sums := make([]journal.Sum, blocks.Len())
	for i := range sums {
		sums[i] = journal.Sum{Hi: t.Rand.Uint64(), Lo: t.Rand.Uint64()}
	}
	return []journal.Event{
		{Kind: journal.Claim, Span: blocks},
		{Kind: journal.Confirm, Span: blocks, Content: journal.Summed, Sums: sums},
	}
}

func denseJournal(t *trial) {
	size := t.scaled(16 * tib)
	blocks := size / mib * 9 / 10
	t.largeJournal(size, blocks*mib, func(store *journal.Store) {
		for at := int64(0); at < blocks; at += checkpointBlocks {
			t.Must(store.Append(t.copied(journal.Span{Start: at, End: min(at+checkpointBlocks, blocks)})))
		}
	})
}

// scatteredJournal leaves a gap after each extent, so that none can be merged.
func scatteredJournal(t *trial) {
	const stride = 16
	extents := 1_000_000 / t.report.shrink
	t.largeJournal(extents*stride*mib, extents*mib, func(store *journal.Store) {
		var events []journal.Event
		for i := range extents {
			block := i*stride + t.Rand.Int64N(stride-1)
			events = append(events, t.copied(journal.Span{Start: block, End: block + 1})...)
			if len(events) >= checkpointBlocks || i == extents-1 {
				t.Must(store.Append(events))
				events = events[:0]
			}
		}
	})
}

// largeJournal's job has no witnesses, so resume's first request is real work.
func (t *trial) largeJournal(size, confirmed int64, fill func(*journal.Store)) {
	log := t.Path(".log")
	source, destination := t.synthetic("pattern", size, "--filter=log", "logfile="+log), t.synthetic("null", size)
	t.writeJournal(size, [2]string{source.URI, destination.URI}, fill)
	t.atMost("size on disk", float64(t.Allocated(t.Journal))/mib, journalBudgetMiB(confirmed), "MiB")
	if got := t.Status().ConfirmedBytes; got != confirmed {
		t.Fatalf("status reports %d bytes confirmed, not %d", got, confirmed)
	}

	var status, statusMiB, resume, resumeMiB []float64
	for range t.report.runs {
		c := t.measure(nbdcpy("nbdcpy", subject, "status"))
		status, statusMiB = append(status, c.seconds), append(statusMiB, c.peakMiB)
	}
	for range t.report.runs {
		source.Restart() // empties its log
		destination.Restart()
		began := time.Now()
		p := t.Start("resume")
		t.poll(p, "a request", func() bool {
			text, err := os.ReadFile(log)
			t.Must(err)
			return bytes.Contains(text, []byte(" offset="))
		})
		resume, resumeMiB = append(resume, time.Since(began).Seconds()), append(resumeMiB, t.peakMiB(p))
		p.Kill()
		// A real destination would keep what was confirmed; this one fails the next check.
		if t.Status().ConfirmedBytes != confirmed {
			break
		}
	}
	t.atMost("status: time", median(status), 1, "s")
	t.note("status: peak memory", median(statusMiB), "MiB")
	t.atMost("resume: time to its first request", median(resume), 1, "s")
	t.note("resume: peak memory by then", median(resumeMiB), "MiB")
}

// bookkeeping times a dense copy's checksums and journal with nothing else going
// on: each block is hashed, and has a turn of its own for each transition.
func bookkeeping(t *trial) (seconds float64) {
	size, block := t.scaled(denseSize), t.Noise(mib)
	t.writeJournal(size, [2]string{testbed.UnixURI("a"), testbed.UnixURI("b")}, func(store *journal.Store) {
		began := time.Now()
		for at := int64(0); at < size/mib; at += checkpointBlocks {
			events := t.copied(journal.Span{Start: at, End: min(at+checkpointBlocks, size/mib)})
			t.Must(store.Append(events[:1]))
			for i := range events[1].Sums {
				events[1].Sums[i] = journal.Sum(xxh3.Hash128(block))
				one := journal.Span{Start: at + int64(i), End: at + int64(i) + 1}
				for stage := journal.Requesting; stage <= journal.Written; stage++ {
					t.Must(store.Append([]journal.Event{{Kind: journal.Transition, Span: one, Stage: stage}}))
				}
			}
			t.Must(store.Append(events[1:]))
			t.Must(store.Sync())
		}
		seconds = time.Since(began).Seconds()
	})
	return seconds
}
