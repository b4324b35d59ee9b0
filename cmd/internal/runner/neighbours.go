package runner

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/transport"
)

// neighbours returns the other listed jobs that write where this one does.
func (t *tenure) neighbours(job *journal.Job) (others []joblist.Entry) {
	own, _ := t.List.Get(t.folder.Dir())
	for _, entry := range t.List.Entries() {
		if entry.Dir != own.Dir && sharesDestination(job, &entry.Job) {
			others = append(others, entry)
		}
	}
	return others
}

// spareClients refuses to write where another job holds its clients' writes.
func (t *tenure) spareClients(others []joblist.Entry) error {
	if path := t.ends[transport.Destination].Path(); path != "" {
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return nil
		}
	}
	for _, other := range others {
		if other.Served && t.List.Overtaken(other.Dir, other.Job.ID) == "" && query.HoldsWrites(t.List, other.Dir) {
			return exit.Advise(exit.Refuse("the destination holds what clients wrote while the job in %q served it", other.Dir),
				"To serve it again: "+text.Command("resume", "--journal", other.Dir), giveUp(other.Dir))
		}
	}
	return nil
}

func giveUp(dir string) string {
	return "Only if those writes are no longer wanted: " + text.Command("forget", "--journal", dir)
}

// overtake tells older jobs that their journals no longer describe their destination.
func (t *tenure) overtake(job *journal.Job, others []joblist.Entry) {
	by := fmt.Sprintf("a copy of %s (begun %s)", job.Disks[transport.Source].Name, time.Now().Format(time.DateTime))
	for i := range others {
		// A size that differs gives the change away, or shows that one address has led to two disks.
		if other := &others[i]; other.Present() && (job.Ranged || other.Job.Ranged || destinationSize(job) == destinationSize(&other.Job)) {
			if err := t.List.Overtake(other, by); err != nil {
				t.warnOfList(err)
			}
		}
	}
}

func destinationSize(job *journal.Job) int64 { return job.Disks[transport.Destination].Size }

// approve sees the job with its final range, just before it begins to write.
func (t *tenure) approve(job *journal.Job) error {
	if err := t.refuseOverlap(job, job.Length); err != nil {
		return err
	}
	others := t.neighbours(job)
	if err := t.spareClients(others); err != nil {
		return err
	}
	if err := t.lockDestination(job.Disks[transport.Destination].Offset, job.Length); err != nil {
		return err
	}
	if t.found == nil {
		t.data.Store(status.NewDataMap(*job))
		// A journal in the state folder can be found through the list alone, so the list comes first.
		if err := t.enlist(*job); err != nil && t.List.Keeps(t.folder.Dir()) {
			return exit.Refuse("cannot list the job: %w; give --journal DIR", err)
		}
	}
	t.List.Reinstate(t.folder.Dir())
	t.overtake(job, others)
	return nil
}

// followsUnfinished reports whether a new job writes where an unfinished one has.
// A range is not known yet, so for it only the job that it replaces counts.
func (t *tenure) followsUnfinished(job *journal.Job) bool {
	if own, listed := t.List.Get(t.folder.Dir()); listed && !own.Finished && sameDestination(job, &own.Job) {
		return true
	}
	return !job.Ranged && slices.ContainsFunc(t.neighbours(job), func(e joblist.Entry) bool { return !e.Finished })
}
