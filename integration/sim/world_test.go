package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

const (
	src = transport.Source
	dst = transport.Destination
)

// world is everything that outlasts a process: the clock, two servers and the
// journal's filesystem.
type world struct {
	*rand.Rand
	paced  bool                             // exports have a limit now and then
	trace  func(format string, args ...any) // nil unless a seed is replayed
	now    time.Time
	agenda []appointment // latest first
	booked int

	disks     [2]*disk
	impostors [2]*disk // stand in for the disks, if set
	fs        *vfs.MemFS
	job       journal.Job // as given to Start
	length    int64       // of the range, or -1
	older     bool        // the destination has an older copy, which the job adopts
	weather   weather
	nextStorm weather // if it is not left to chance
	flaw      *flaw   // nil unless a helper crashes
	// paranoid cuts the journal's power, on a copy, before every write.
	paranoid bool

	oracle
	contest
	clients *clients // nil unless the job has been served
	crashes int
}

type appointment struct {
	at     time.Time
	number int
	do     func()
}

// violation is the panic that ends a seed.
type violation string

func (w *world) require(holds bool, format string, args ...any) {
	if !holds {
		panic(violation(fmt.Sprintf(format, args...)))
	}
}

func (w *world) log(format string, args ...any) {
	if w.trace != nil {
		w.trace("%9.4f "+format, append([]any{w.now.Sub(epoch).Seconds()}, args...)...)
	}
}

var epoch = time.Unix(1_700_000_000, 0)

func (w *world) after(d time.Duration, do func()) {
	w.booked++
	a := appointment{w.now.Add(d), w.booked, do}
	i, _ := slices.BinarySearchFunc(w.agenda, a, func(x, y appointment) int {
		return cmp.Or(y.at.Compare(x.at), y.number-x.number)
	})
	w.agenda = slices.Insert(w.agenda, i, a)
}

// advance keeps the next appointment if it is due by limit, and else goes to limit.
func (w *world) advance(limit time.Time) bool {
	last := len(w.agenda) - 1
	if last < 0 || w.agenda[last].at.After(limit) {
		w.now = limit
		return false
	}
	a := w.agenda[last]
	w.agenda, w.now = w.agenda[:last], a.at
	a.do()
	return true
}

func (w *world) sleep(d time.Duration) {
	for limit := w.now.Add(d); w.advance(limit); {
	}
}

func (w *world) chance(p float64) bool { return w.Float64() < p }

// upTo returns a positive duration of at most d.
func (w *world) upTo(d time.Duration) time.Duration { return 1 + time.Duration(w.Int64N(int64(d))) }

func pick[T any](w *world, choices ...T) T { return choices[w.IntN(len(choices))] }

// weather is the chance of each fault, for each operation.
type weather struct {
	drop, restart, silence, garble, refuse float64
	errors, flushErrors, slow              float64
	swap, change                           float64 // another disk behind an address; a write to the source file
	crash, stop                            float64
}

func (w *world) storm() weather {
	some := func(p float64) float64 { return pick(w, 0, 0, p/4, p) }
	storm := weather{
		swap: some(0.2), change: some(0.2),
		drop: some(0.04), restart: some(0.03), silence: some(0.01), garble: some(0.01), refuse: some(0.5),
		errors: some(0.15), flushErrors: some(0.3), slow: some(0.01),
		crash: pick(w, 0.002, 0.01, 0.04), stop: some(0.005),
	}
	if w.disks[dst].inherited && w.seen == nil {
		storm = weather{restart: 0.15, crash: 0.002}
	}
	return cmp.Or(w.nextStorm, storm)
}

func newWorld(seed uint64) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), now: epoch, fs: vfs.NewCrashableMem(), length: -1, paced: seed%3 == 0}
	w.paranoid = seed%100 == 0
	w.job = journal.Job{ID: "sim", BlockSize: pick[int64](w, 16<<10, 16<<10, 32<<10)}
	block := w.job.BlockSize
	size := pick[int64](w, 0, 1, 3, 8, 8, 14, 20)*block + pick(w, 0, 0, 1, 512, w.Int64N(block))
	if w.job.Ranged = w.chance(0.3); w.job.Ranged {
		w.length = size
		for side := range w.job.Disks {
			w.job.Disks[side].Offset = pick(w, 0, 512, block, w.Int64N(2*block))
		}
		size += w.job.Disks[src].Offset + w.Int64N(block)
	}
	w.disks[src] = w.diskOf(w.content(size))
	w.disks[src].file = w.chance(0.3)
	w.disks[dst] = w.diskOf(w.content(w.job.Disks[dst].Offset + size + pick(w, 0, 2*block, w.Int64N(3*block))))
	w.disks[dst].writeThrough, w.disks[dst].helper = w.chance(0.1), seed%3 == 0
	if w.chance(0.1) {
		w.chooseUsed()
	}
	if w.older = w.chance(0.25); w.older {
		w.leaveOlderCopy()
	} else if w.blank = w.chance(0.3); w.blank {
		w.disks[dst].overwrite(0, make([]byte, len(w.disks[dst].cache)))
	} else if start := w.job.Disks[dst].Offset; w.chance(0.3) {
		w.loseZeroing(journal.Span{Start: start + block, End: start + cmp.Or(max(w.length, 0), size) - 3*block})
	}
	w.before = [2][]byte{slices.Clone(w.disks[dst].cache), slices.Clone(w.disks[dst].durable)}
	w.mixed, w.damaged, w.known, w.flipped = map[uint32]bool{}, map[int64]bool{}, map[int64]bool{}, map[int64]int64{}
	for _, d := range w.disks {
		if !d.file && seed < farSeeds && w.chance(0.25) {
			d.path = &path{rate: pick(w, 4e6, 50e6), roundTrip: pick(w, 3*time.Millisecond, 40*time.Millisecond), maxConnections: pick(w, 1, 5, 64)}
		}
	}
	w.timeout = pick(w, 300*time.Millisecond, time.Second, 5*time.Second)
	if seed >= farSeeds {
		sides := pick(w, 1, 2, 2, 3)
		w.disks[src].far, w.disks[dst].far = sides&1 != 0, sides&2 != 0
	}
	return w
}

// tuning differs from one process to the next.
func (w *world) tuning() scheduler.Tuning {
	return scheduler.Tuning{
		Requests:          pick(w, 0, 0, 1, 3),
		RequestSize:       pick[int64](w, 0, 0, 4096, 8192),
		Retries:           pick(w, 0, 2, 5, 5),
		Timeout:           w.timeout,
		GiveUpAfter:       pick(w, 0, 0, 0, 20*time.Second),
		Checkpoint:        pick(w, time.Millisecond, 20*time.Millisecond, 500*time.Millisecond),
		Rate:              pick[int64](w, 0, 0, 0, 2<<20),
		Sparse:            pick[int64](w, scheduler.AutoSparse, scheduler.AutoSparse, 0, 512, 1<<20),
		WriteQueueBytes:   pick[int64](w, 4096, 40<<10, 1<<20),
		SyncAlways:        w.chance(0.1),
		InOrder:           w.chance(0.1),
		Allocated:         w.chance(0.1),
		NoExtents:         w.chance(0.1),
		DestinationIsZero: w.blank && w.chance(0.5),
	}
}
