package recovery

import (
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// Verb is what is asked of a job.
type Verb uint8

// The verbs.
const (
	// Resume finishes whatever was asked last.
	Resume Verb = iota
	// Run is Resume for a caller who named the disks and wants them copied.
	Run
	Serve
	Sync
	Verify
)

// Request is a verb with all that the journal cannot know.
type Request struct {
	Verb Verb
	// Disks has the Words and Name of each disk that is given anew. Dir, if set,
	// is where commands run from now on.
	Disks [2]journal.Disk
	Dir   string
	// Options, if set, replace the job's.
	Options map[string]string

	Bitmap string        // for Sync
	Check  VerifyOptions // for Verify
	// Changed is for Sync. Used is for that too, and for a new job.
	Changed, Used *Ranges
	// Hash, if set, has the kind of blkhash that each pass is to make. Without an algorithm it takes that back.
	Hash *journal.Hash
	// DryRun checks everything, and counts the data in place of copying it. The session's folder must be a scratch copy.
	DryRun bool
	// ThenVerify asks for a verification after the pass, or takes that back.
	ThenVerify   *bool
	AllowChanges bool
	// FillBad writes zeroes for what stays unreadable.
	FillBad bool
	// Lazy makes a served job copy only what clients touch.
	Lazy bool
	// KeepDamaged makes a served job take its damaged blocks for clients' writes.
	KeepDamaged bool

	// Overtaken describes a later job that has written to the destination, if any.
	Overtaken string
	// Vouched is the user's word that the destination is still the job's.
	Vouched bool
	// Unsure says that the source which is given may be another disk under the job's
	// name for it, since that name has secrets left out.
	Unsure bool

	unserved bool // copy the rest of a served job, without clients
	// instant is set by a group. Its source is then a passing instant of a disk that the group's gates
	// have vouched for, and a bitmap has every change since a pass that the job has completed.
	instant bool
}

// Decision is what a Request comes to.
type Decision struct {
	// Intent is recorded before anything is waited for.
	Intent journal.Course
	// Job has the addresses to use, which the journal takes once they are checked.
	Job journal.Job
	// Uses says which sides may be connected, and Writes whether the destination
	// may change.
	Uses   [2]bool
	Writes bool
	// Bitmap is the one that the engine must have.
	Bitmap string

	request  Request
	steps    []step
	warnings []string
	anew     bool // its verification counts nothing that an earlier one has found sound
	// optional are the sides of Uses that are only looked at, if they can be reached.
	optional [2]bool
	watches  bool // the source of a finished pass must be as that found it
	aside    bool // it verifies other disks than the job's, which is no part of its record
}

// step is one stretch of a verb, with a plan or a few.
type step uint8

const (
	recall  step = iota // make sure that a finished copy is still there
	reach               // check both disks, and go on with the pass
	reread              // check both disks, and put a new pass in the place of a provisional one
	newPass             // check the destination, and begin a pass
	copyAll
	serveAll
	check
	digest // make a blkhash that was asked for after the pass
	measure
)

// needs reports whether the work cannot do without a side.
func (d *Decision) needs(side transport.Side) bool { return d.Uses[side] && !d.optional[side] }

func (d *Decision) has(s step) bool { return slices.Contains(d.steps, s) }

// Copies reports whether the verb finishes a pass without serving it.
func (d *Decision) Copies() bool { return d.has(copyAll) }

// Serves reports whether the verb answers clients.
func (d *Decision) Serves() bool { return d.has(serveAll) }

// Verifies reports whether the verb ends with a verification.
func (d *Decision) Verifies() bool { return d.has(check) }

// Measures reports whether the verb is a dry run.
func (d *Decision) Measures() bool { return d.request.DryRun }

// Idle reports whether all that was asked is done already.
func (d *Decision) Idle() bool { return d.has(recall) }
