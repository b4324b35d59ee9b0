package options

import (
	"time"

	"nbdcpy/cmd/internal/timetable"
	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Tuning says how a process copies.
type Tuning struct {
	Connections limit       `remember:"" short:"C" placeholder:"N" default:"auto" env:"NBDCPY_CONNECTIONS" help:"Connections to each server that allows several (default ${default})."`
	Requests    limit       `remember:"" short:"R" placeholder:"N" default:"auto" env:"NBDCPY_REQUESTS" help:"Requests in flight on each connection (default ${default})."`
	RequestSize requestSize `remember:"" placeholder:"SIZE" default:"1M" env:"NBDCPY_REQUEST_SIZE" help:"The longest request, a power of two (default ${default})."`
	QueueSize   Size        `remember:"" placeholder:"SIZE" default:"256M" env:"NBDCPY_QUEUE_SIZE" help:"The most memory for data in flight (default ${default})."`
	Rate        Rate        `remember:"" placeholder:"RATE" default:"0" env:"NBDCPY_RATE" help:"Cap the payload, in bytes (not bits) a second; 0 is no cap."`
	Timeout     period      `remember:"" placeholder:"TIME" default:"30s" env:"NBDCPY_TIMEOUT" help:"The longest wait for a server that owes a reply and shows no sign of life (default ${default})."`
	GiveUpAfter patience    `remember:"" placeholder:"TIME" default:"auto" env:"NBDCPY_GIVE_UP_AFTER" help:"Exit 75 after this long without progress, or never (default auto: never for a lost link, and ten timeouts for a disk that only fails)."`
	Retries     count       `remember:"" placeholder:"N" default:"5" env:"NBDCPY_RETRIES" help:"Retries of a request that a server answers with an error (default ${default})."`
	Checkpoint  period      `remember:"" placeholder:"TIME" default:"500ms" env:"NBDCPY_CHECKPOINT" help:"The longest pause between flushes (default ${default})."`
	JournalSync string      `remember:"" placeholder:"WHEN" enum:"checkpoint,always" default:"checkpoint" env:"NBDCPY_JOURNAL_SYNC" help:"Sync the journal at each checkpoint (default), or always."`
	Engine      string      `remember:"" placeholder:"NAME" enum:"auto,uring,portable" default:"auto" env:"NBDCPY_ENGINE" help:"How I/O is done: auto (default), uring or portable."`
	Congestion  string      `remember:"" placeholder:"NAME" default:"auto" env:"NBDCPY_CONGESTION" help:"TCP's congestion control (default auto: BBR for a distant server, where allowed)."`
	Offload     string      `remember:"" placeholder:"WHEN" enum:"auto,always,never" default:"auto" env:"NBDCPY_OFFLOAD" help:"Let the filesystem copy between two files: auto (default), always or never."`
	Sparse      sparseSize  `remember:"" short:"S" placeholder:"SIZE" default:"auto" env:"NBDCPY_SPARSE" help:"Detect runs of zeroes of this size; 0 turns detection off (default: 4K, or the destination's preferred block)."`
	Threads     count       `remember:"" short:"T" placeholder:"N" default:"0" env:"NBDCPY_THREADS" help:"Use at most N CPUs; 0 is all."`

	BWLimit timetable.Timetable `remember:"" name:"bwlimit" placeholder:"LIMIT" default:"off" env:"NBDCPY_BWLIMIT" help:"Cap the bytes a second on the wire. A bare number is KiB/s, and \"08:00,2M 19:00,off\" is a timetable."`
	Yield   bool                `remember:"" env:"NBDCPY_YIELD" help:"Use only what others leave of the link."`

	Allocated   bool `remember:"" env:"NBDCPY_ALLOCATED" help:"Leave no holes in the destination."`
	NoExtents   bool `remember:"" env:"NBDCPY_NO_EXTENTS" help:"Trust neither side's map of holes, and read everything."`
	Synchronous bool `remember:"" env:"NBDCPY_SYNCHRONOUS" help:"One connection and one request at a time, in order."`
	// This one has no variable: it is a claim about one disk, and a false one loses data.
	DestinationIsZero bool `remember:"" aliases:"target-is-zero" help:"Promise that the destination reads as zeroes, so that none need be written. Also --target-is-zero."`
	Flush             bool `help:"Flush before exiting, which is always done."`
}

// Settings translates the flags for the transport and the scheduler. A job that
// serves shares --queue-size between the copy and its clients.
func (t *Tuning) Settings(serving bool) (transport.Config, scheduler.Tuning) {
	queue := fitContainer(int64(t.QueueSize))
	tuning := scheduler.Tuning{
		Requests:          int(t.Requests),
		RequestSize:       min(int64(t.RequestSize), journal.BlockSize),
		Retries:           int(t.Retries),
		Timeout:           time.Duration(t.Timeout),
		GiveUpAfter:       time.Duration(max(t.GiveUpAfter, 0)),
		Forever:           t.GiveUpAfter == 0,
		Checkpoint:        time.Duration(t.Checkpoint),
		Rate:              t.Rate.Bytes,
		Sparse:            int64(t.Sparse),
		Offload:           offloads[t.Offload],
		SyncAlways:        t.JournalSync == "always",
		Allocated:         t.Allocated,
		NoExtents:         t.NoExtents,
		DestinationIsZero: t.DestinationIsZero,
	}
	for tuning.RequestSize > max(queue, minRequestSize) {
		tuning.RequestSize /= 2
	}
	if serving {
		tuning.WriteQueueBytes = min(max(queue/4, 1<<20), 64<<20)
		queue = max(queue/2, 2*journal.BlockSize) // one block is kept from a source that has stalled
	}
	config := transport.Config{
		Engine:         t.Engine,
		Connections:    min(int(t.Connections), transport.MaxConnections),
		BufferBytes:    int(min(max(queue/journal.BlockSize, 1)*journal.BlockSize, maxBufferBytes)),
		ConnectTimeout: tuning.Timeout,
	}
	if t.Congestion != automatic {
		config.Congestion = t.Congestion
	}
	if t.Synchronous {
		config.Connections, tuning.Requests, tuning.InOrder = 1, 1, true
	}
	return config, tuning
}

// maxBufferBytes is more than any link holds. --queue-size is a cap, so a larger one is met too.
const maxBufferBytes = 4 << 30

var offloads = map[string]scheduler.Offload{
	automatic: scheduler.OffloadAuto, "always": scheduler.OffloadAlways, "never": scheduler.OffloadNever,
}
