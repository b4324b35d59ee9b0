package options

import (
	"errors"
)

// Pair lets a verb that works on a job take two disks instead.
type Pair struct {
	From  Endpoint `arg:"" optional:"" name:"src" complete:"file" help:"A source, as for run. Without SRC and DST, the job's disks are meant."`
	To    Endpoint `arg:"" optional:"" name:"dst" complete:"file" help:"A destination, as for run."`
	Range `embed:""`
}

// Job returns the job that the two disks describe, or nil if none are given.
func (p *Pair) Job(moves Moves, again Again) (*NewJob, error) {
	switch {
	case p.From.Given && (moves.Source.Given || moves.Destination.Given):
		return nil, errors.New("--source and --destination are for a job that exists: leave them out, or leave out SRC and DST")
	case p.From.Given:
		return &NewJob{Source: p.From, Destination: p.To, Hosts: moves.Hosts, Formats: moves.Formats, Again: again, Range: p.Range}, nil
	case p.Range != Range{}:
		return nil, errors.New("a range needs SRC and DST: a job that exists keeps its own")
	case again != Again{}:
		return nil, errors.New("--resume and --restart need SRC and DST")
	}
	return nil, nil
}
