package recovery

import (
	"path/filepath"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// Roster is one user's list of jobs. It lets a job learn that it was overtaken without
// reaching its disk. It also stands in for the tenures that a host lacks, such as those of jobs
// from an earlier version, or of a command that opens no file.
type Roster interface {
	Jobs() []Listed
	// Overtake notes that the job described as by is about to write to the destination of the
	// job with this folder and ID, if that is listed. Overtaken returns that note, and Reinstate drops it.
	Overtake(dir, id, by string)
	Overtaken(dir, id string) string
	Reinstate(dir string)
	// GivenUp reports whether the user has discarded a job that was served.
	GivenUp(id string) bool
}

// Listed is what a Roster knows of a job.
type Listed struct {
	Dir              string
	Job              journal.Job
	Served, Finished bool
}

func resolved(dir string) string {
	if target, err := filepath.EvalSymlinks(dir); err == nil {
		return target
	}
	return dir
}

// listedIn returns the job that a roster, which may be nil, has for a folder, or the zero one.
func listedIn(roster Roster, dir string) Listed {
	if roster != nil {
		for _, job := range roster.Jobs() {
			if resolved(job.Dir) == resolved(dir) {
				return job
			}
		}
	}
	return Listed{}
}

// home is the journal's folder, if other processes can find it.
func (s *Session) home() string {
	if s.config.Host == "" {
		return ""
	}
	return resolved(s.config.Folder.Dir())
}

// neighbours returns the listed jobs that seem to write where this one does, the one that it replaces included.
func (s *Session) neighbours() []Listed {
	if s.config.Roster == nil {
		return nil
	}
	ours := transport.Address(s.job.Disks[dst].Words)
	return slices.DeleteFunc(s.config.Roster.Jobs(), func(other Listed) bool {
		return other.Job.ID == s.job.ID || !territory(&s.job).Overlaps(territory(&other.Job)) ||
			!ours.MayShare(s.job.Dir, other.Job.Disks[dst].Words, other.Job.Dir)
	})
}

// overtake tells older jobs that their journals are about to stop describing their destination.
func (s *Session) overtake() {
	if s.config.Roster == nil || s.scratch {
		return
	}
	to := s.loop.Info(dst)
	tell := func(dir, id string, size int64) {
		if resolved(dir) != s.home() && !otherDisk(to, size) {
			s.config.Roster.Overtake(dir, id, s.label())
		}
	}
	for _, t := range s.rivals(to) {
		if t.Host == s.config.Host {
			tell(t.Folder, t.Owner, t.DiskSize)
		}
	}
	for _, other := range s.neighbours() {
		// Two commands may offer different parts of their file. If not, they have tenures.
		if ours, theirs := transport.Address(s.job.Disks[dst].Words), transport.Address(other.Job.Disks[dst].Words); !ours.IsCommand() || !theirs.IsCommand() || ours.SpeltAs(theirs) {
			tell(other.Dir, other.Job.ID, other.Job.Disks[dst].Size)
		}
	}
}
