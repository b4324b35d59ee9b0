package options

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
