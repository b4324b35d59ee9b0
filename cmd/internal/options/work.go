package options

import (
	"nbdcpy/cmd/internal/rangelist"
	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// Work is a verb with its own flags. The pointers lead into the parsed command
// line, where Memory fills in what the job remembers.
type Work struct {
	Verb recovery.Verb
	// Then is nil for a verb that cannot end with a verification.
	Then *Verification
	// Export is nil for a verb that has no flags for one.
	Export *Export
	// Hashing is nil for a verb that prints no blkhash.
	Hashing *Hashing
	// VM is nil for a verb that makes no pass over one.
	VM     *VM
	Bitmap string
	Check  recovery.VerifyOptions
	Lists  rangelist.Files
	Changes
}

// Request applies the options that a job remembers, and returns what is asked of it. The lists
// must have been read. hashed says that the job has a kind of blkhash already.
func (w *Work) Request(memory Memory, remembered map[string]string, hashed bool) (recovery.Request, error) {
	merged, err := memory.Merge(remembered)
	r := recovery.Request{
		Verb: w.Verb, Options: merged, Bitmap: w.Bitmap, Check: w.Check, AllowChanges: w.AllowChanges, FillBad: w.FillBad, DryRun: w.DryRun,
		Changed: w.Lists.Ranges(rangelist.Changed), Used: w.Lists.Ranges(rangelist.Used), Hash: w.HashKind(memory, hashed),
	}
	// A remembered --verify holds for each new pass. The journal knows whether the present one owes it.
	if w.Then != nil && (memory.Given("verify") || w.Verb == recovery.Sync) {
		r.ThenVerify = &w.Then.Verify
	}
	if w.Export != nil {
		r.Lazy, r.KeepDamaged = w.Export.NoBackground, w.Export.KeepDamaged
	}
	return r, err
}

// HashKind returns the kind of blkhash that the command line asks for, or nil if it leaves that to the job.
func (w *Work) HashKind(memory Memory, hashed bool) *journal.Hash {
	switch {
	case w.Hashing == nil:
		return nil
	case w.Hashing.Blkhash.Kind == nil && memory.Typed("blkhash-file") && !hashed:
		return &DefaultHash
	}
	return w.Hashing.Blkhash.Kind
}

// Serves reports whether the command answers clients, or is the dry run of one that would.
func (w *Work) Serves(d *recovery.Decision) bool {
	return d.Serves() || d.Measures() && d.Intent.Kind == journal.Served && w.Export != nil
}
