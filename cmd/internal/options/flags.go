// Package options declares the flags that several verbs share, and carries
// them from one run of a job to the next.
package options

import (
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// Journal names a job.
type Journal struct {
	Journal string `placeholder:"DIR" env:"NBDCPY_JOURNAL" complete:"dir" help:"The folder of the job's journal."`
}

// Process holds the flags of every verb that works on a job's disks.
type Process struct {
	Journal `embed:""`
	Output  `embed:"" group:"Output"`
	Tuning  `embed:"" group:"Tuning, which the job remembers"`
	Remote  Remote `embed:"" group:"Other hosts"`
}

// Output says how a process reports.
type Output struct {
	Detach    bool     `help:"Go on in the background, and return once connected."`
	JSON      bool     `name:"json" help:"Print JSON lines on standard output."`
	Quiet     bool     `short:"q" xor:"volume" help:"Print errors only."`
	Verbose   bool     `short:"v" xor:"volume" help:"Log the settings, every event and the window."`
	Progress  Progress `short:"p" help:"Show progress even without a terminal. --progress=FD writes N/100 lines to that descriptor."`
	LogFormat string   `remember:"" placeholder:"FORMAT" enum:"console,json" default:"console" env:"NBDCPY_LOG_FORMAT" help:"The log on standard error: console or json."`
	Metrics   string   `placeholder:"ADDR" help:"Serve Prometheus metrics at http://ADDR/metrics."`
}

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

	Allocated   bool `remember:"" env:"NBDCPY_ALLOCATED" help:"Leave no holes in the destination."`
	NoExtents   bool `remember:"" env:"NBDCPY_NO_EXTENTS" help:"Trust neither side's map of holes, and read everything."`
	Synchronous bool `remember:"" env:"NBDCPY_SYNCHRONOUS" help:"One connection and one request at a time, in order."`
	// This one has no variable: it is a claim about one disk, and a false one loses data.
	DestinationIsZero bool `remember:"" aliases:"target-is-zero" help:"Promise that the destination reads as zeroes, so that none need be written. Also --target-is-zero."`
	Flush             bool `help:"Flush before exiting, which is always done."`
}

// Verification is the flag of the verbs that can end with one.
type Verification struct {
	Verify bool `remember:"" help:"Verify the destination after the copy."`
}

// Changes has the flags of the verbs that copy from a source.
type Changes struct {
	AllowChanges bool `help:"Warn if a source file changes during this pass, instead of exiting 65."`
	FillBad      bool `help:"Write zeroes for what stays unreadable in this pass, and exit 0 with a warning."`
	DryRun       bool `help:"Connect, make every check and count the data, but change no disk and no job."`
}

// Usage is the flag of the verbs that can leave out a source's free space.
type Usage struct {
	Used []string `sep:"none" placeholder:"FILE" complete:"file" help:"Only the ranges in this list matter, and the rest counts as zero. Several lists count together, and - is standard input."`
}

// Moves name servers that are no longer where the journal has them.
type Moves struct {
	Source      Endpoint `placeholder:"SRC" complete:"file" help:"The source's new address. Quote a command: '[ CMD ARGS ]'."`
	Destination Endpoint `placeholder:"DST" complete:"file" help:"The destination's new address."`
	Hosts       `embed:""`
	Formats     `embed:""`
}

// NewJob describes a job to be made.
type NewJob struct {
	Source      Endpoint `arg:"" name:"src" complete:"file" help:"An NBD URI, a file, a block device, HOST:/PATH, an HTTP URL, [ CMD ARGS ], or - for standard input."`
	Destination Endpoint `arg:"" name:"dst" complete:"file" help:"The same but a URL, with - for standard output, or null: to discard the data."`
	Hosts       `embed:""`
	Formats     `embed:""`

	Again     `embed:""`
	NoClobber bool `help:"Refuse an existing file, or an export or device whose first MiB is not zero."`
	Range     `embed:""`
}

// Again says what a new job does about one that exists.
type Again struct {
	Resume  bool `xor:"again" help:"Continue the job if it exists, and otherwise start it."`
	Restart bool `xor:"again" help:"Discard the job if it exists, and start again."`
}

// Range chooses a part of the disks.
type Range struct {
	SourceOffset      *Size `group:"Range" placeholder:"SIZE" help:"Start this far into the source."`
	DestinationOffset *Size `group:"Range" placeholder:"SIZE" help:"Start this far into the destination."`
	Length            *Size `group:"Range" placeholder:"SIZE" help:"Copy this much (default: to the source's end)."`
	Shard             Shard `group:"Range" placeholder:"I/N" help:"Copy the I-th of N parts of the range, counting from 0."`
}

// Export says how a job is served.
type Export struct {
	Listen       Address `remember:"" placeholder:"URI" help:"Where to listen (default: export.sock in the journal's folder)."`
	ReadOnly     bool    `remember:"" help:"Refuse clients' writes."`
	NoBackground bool    `remember:"" help:"Copy only what clients touch."`
	Insecure     bool    `remember:"" help:"Allow a TCP address beyond loopback, or an abstract socket, without client certificates."`
	KeepDamaged  bool    `help:"Serve the blocks that verify found damaged as they are, as if clients had written them."`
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
