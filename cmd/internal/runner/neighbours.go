package runner

import (
	"fmt"
	"slices"
	"time"

	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
	"nbdcpy/nbd"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// neighbours returns the other listed jobs that write where this one does.
func (h *holder) neighbours(job *journal.Job) (others []joblist.Entry) {
	own, _ := h.List.Get(h.folder.Dir())
	for _, entry := range h.List.Entries() {
		if entry.Dir != own.Dir && sharesDestination(job, &entry.Job) {
			others = append(others, entry)
		}
	}
	return others
}

// spareClients refuses to write where another job holds its clients' writes.
func (h *holder) spareClients(others []joblist.Entry) error {
	for _, other := range others {
		if other.Served && query.HoldsWrites(h.List, other.Dir) {
			return errClientsWrote(other.Dir)
		}
	}
	return nil
}

func errClientsWrote(dir string) error {
	return exit.Advise(exit.Refuse("the destination holds what clients wrote while the job in %q served it", dir),
		"To serve it again: "+text.Command("resume", "--journal", dir), giveUp(dir))
}

func giveUp(dir string) string {
	return "Only if those writes are no longer wanted: " + text.Command("forget", "--journal", dir)
}

// overtake tells older jobs that their journals no longer describe their destination.
func (h *holder) overtake(job *journal.Job, others []joblist.Entry) {
	by := fmt.Sprintf("a copy of %s (begun %s)", job.Disks[transport.Source].Name, time.Now().Format(time.DateTime))
	for i := range others {
		// One URI with two sizes has led to two disks, or else the older job will notice by itself.
		other := &others[i]
		resized := nbd.IsURI(job.Disks[transport.Destination].Words[0]) && destinationSize(job) != destinationSize(&other.Job)
		if other.Present() && !resized {
			if err := h.List.Overtake(other, by); err != nil {
				h.warnOfList(err)
			}
		}
	}
}

func destinationSize(job *journal.Job) int64 { return job.Disks[transport.Destination].Size }

// approve sees the job with its final range, just before it begins to write.
func (h *holder) approve(job *journal.Job) error {
	if err := h.refuseOverlap(job, job.Length); err != nil {
		return err
	}
	if !job.Unbounded {
		if err := h.fitLists(job, recovery.ErrRefused); err != nil {
			return err
		}
	}
	others := h.neighbours(job)
	if err := h.spareClients(others); err != nil {
		return err
	}
	if err := h.lockDestination(job.Disks[transport.Destination].Offset, job.Length); err != nil {
		return err
	}
	if h.found == nil {
		h.data.Store(status.NewDataMap(*job))
	}
	// A journal in the state folder can be found through the list alone, and other jobs
	// know where this one writes only from there. So the list comes first.
	if err := h.enlist(*job); err != nil && h.found == nil && h.List.Keeps(h.folder.Dir()) {
		return exit.Refuse("cannot list the job: %w; give --journal DIR", err)
	}
	if !h.jobless {
		h.overtake(job, others)
	}
	return nil
}

// followsUnfinished reports whether a new job writes where an unfinished one has.
// A range is not known yet, so for it only the job that it replaces counts.
func (h *holder) followsUnfinished(job *journal.Job) bool {
	if own, listed := h.List.Get(h.folder.Dir()); listed && !own.Finished && sameDestination(job, &own.Job) {
		return true
	}
	return !job.Ranged && slices.ContainsFunc(h.neighbours(job), func(e joblist.Entry) bool { return !e.Finished })
}
