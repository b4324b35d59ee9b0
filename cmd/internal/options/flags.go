// Package options declares the flags that several verbs share, and carries
// them from one run of a job to the next.
package options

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
