package journal

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// inferCourse works out the Course of a journal that has none, as format 1 has
// not, from its options and history.
func inferCourse(s *State) Course {
	var c Course
	if _, served := s.Job.Options["serve"]; served || s.HasClientWrites() {
		c.Kind = Served
	}
	// A verification of other disks cannot go on: only their names were kept.
	mode, disks, _ := strings.Cut(s.Summary.Verifying, " ")
	if strings.HasPrefix(disks, fmt.Sprintf("%q %q", s.Job.Disks[0].Name, s.Job.Disks[1].Name)) {
		c.Check = Order{Asked: true, Compare: mode == "compare"}
	}
	verified := false
	if s.Complete() {
		c.Stage = Copied
		for _, note := range slices.Backward(s.History) {
			if verified = verified || note.Topic == "verified"; note.Topic == "complete" {
				c.Completed = note.Time
				break
			}
		}
	}
	c.ThenVerify = s.Job.Options["verify"] == "true" && c.Kind == Plain && !verified
	return c
}

// upgrade marks the folder with the present format before anything is stored
// that an older nbdcpy could not read. Format 2 only adds to format 1, so the
// journal is whole wherever a crash interrupts this or the batch that follows.
func (f *Folder) upgrade() error {
	old := f.format
	if err := f.mark(); err != nil {
		return err
	}
	return cmp.Or(f.fs.Remove(f.path(formatName(old))), f.syncDir(f.dir))
}
