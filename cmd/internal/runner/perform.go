package runner

import (
	"slices"

	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// perform does the work, once the session has its job.
func (t *tenure) perform() (err error) {
	switch t.work.Verb {
	case Serve:
		return t.session.Serve(t.work.Export.NoBackground)
	case Verify:
		return t.verify(t.work.Check)
	case Sync:
		if cloned := t.found.BytesWith(journal.Cloned); cloned > 0 {
			t.Out.Info("%s was copied by the filesystem and has no checksums, so it is compared with the source", units.Bytes(cloned))
		}
		err = t.session.Sync(t.work.Bitmap)
	case Copy:
		err = t.session.Copy()
	}
	if err != nil || !t.verifies() {
		return err
	}
	return t.verify(recovery.VerifyOptions{})
}

func (t *tenure) verify(how recovery.VerifyOptions) error {
	report, err := t.session.Verify(how)
	if err == nil || report.Finished {
		t.verification = &report
	}
	return err
}

// verifies reports whether the work ends with a verification. A remembered
// --verify is spent once a complete pass has been found sound.
func (t *tenure) verifies() bool {
	if !t.work.thenVerify() {
		return false
	}
	return t.work.Verb != Copy || t.found == nil || t.Memory.Given("verify") || !provenSound(t.found)
}

func provenSound(state *journal.State) bool {
	if !state.Complete() || state.Summary.Verifying != "" || len(state.DamagedRanges()) > 0 {
		return false
	}
	for _, note := range slices.Backward(state.History) {
		if note.Topic == "verified" || note.Topic == "complete" {
			return note.Topic == "verified"
		}
	}
	return false
}
