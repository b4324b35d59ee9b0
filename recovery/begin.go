package recovery

import (
	"cmp"
	"errors"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// The second gate. Whichever request leads to a write, the source and the lists must fit
// the job, and nothing may be lost that exists nowhere else. Decide has asked that of the job's own
// record. What can only be asked of the disks is here, and enter lets no write past without it.

// begin is the gate. lists are those that no pass has gone by yet. It changes nothing but what Approve does.
func (s *Session) begin(lists journal.Lists, approve func(*journal.Job) error) error {
	if err := cmp.Or(s.vetForWriting(), s.fit(lists, ErrRefused), s.spareClients()); err != nil || approve == nil {
		return err
	}
	return approve(&s.job)
}

// vetUnopened refuses what would otherwise be found only after a wait: a named pipe opens once
// it has another end, and a server that admits one client never answers a second. length is at least the job's.
func vetUnopened(d *Decision, job *journal.Job, ends [2]transport.Endpoint, length int64, fresh bool) error {
	fate := ""
	switch {
	case d.Serves() || d.Measures() && d.Intent.Kind == journal.Served && d.request.Verb == Serve:
		fate = "served"
	case !fresh:
	case d.Intent.Adopts:
		fate = "synced"
	case !d.Writes:
		fate = "compared"
	}
	if fate != "" && (slices.ContainsFunc(ends[:], transport.Endpoint.IsStream) || ends[dst].IsNull()) {
		return refuse("a pipe or null: cannot be %s: both disks must be readable at any offset", fate)
	}
	if d.Writes && overlaps(job, length) && samePlace(job) {
		return refuse("the source and the destination are the same disk, %s: it cannot be copied onto itself", job.Disks[src].Name)
	}
	return nil
}

func samePlace(job *journal.Job) bool {
	return transport.Address(job.Disks[src].Words).SamePlace(job.Disks[dst].Words)
}

// overlaps reports whether a job would write over what it has yet to read, if its disks were one.
func overlaps(job *journal.Job, length int64) bool {
	from, to := job.Disks[src].Offset, job.Disks[dst].Offset
	return !job.Ranged || max(from, to)-min(from, to) < length
}

// vetForWriting refuses a destination that cannot or must not be written.
func (s *Session) vetForWriting() error {
	from, to := s.loop.Info(src), s.loop.Info(dst)
	if to.ReadOnly && !s.config.OpenedReadOnly {
		return refuse("the destination is read-only")
	}
	// A command may offer any part of its file.
	parts := (from.ID == "" || to.ID == "") && from.Size != to.Size ||
		from.ID == "" && to.ID == "" && !transport.Address(s.job.Disks[src].Words).SpeltAs(s.job.Disks[dst].Words)
	if (s.oneDisk() && !parts || samePlace(&s.job)) && overlaps(&s.job, s.job.Length) {
		return refuse("the source and the destination are the same disk")
	}
	return nil
}

func (s *Session) oneDisk() bool {
	if from, to := s.loop.Info(src).ID, s.loop.Info(dst).ID; from != "" && to != "" {
		return from == to // which also tells a file from itself in a snapshot of its filesystem
	}
	return s.met[src].identity != transport.Identity{} && s.met[src].identity == s.met[dst].identity
}

// spareClients refuses to write where another job may hold its clients' writes. The job
// that this one replaces is exempt, since it has been given up by name.
func (s *Session) spareClients() error {
	to := s.loop.Info(dst)
	for _, t := range s.rivals(to) {
		if t.Clients && (s.config.Roster == nil || !s.config.Roster.GivenUp(t.Owner)) {
			if err := s.spareTenure(t, to.Custody.Erase); err != nil {
				return err
			}
		}
	}
	for _, other := range s.neighbours() {
		if !other.Served || resolved(other.Dir) == s.home() {
			continue
		}
		if holds, err := holdsWrites(other.Dir, other.Job.ID); holds || err != nil && !errors.Is(err, journal.ErrNoJob) {
			return &ClientsError{Dir: other.Dir}
		}
	}
	return nil
}

// spareTenure asks the journal of a job that has served. One that is lost may have held anything.
func (s *Session) spareTenure(t transport.Tenure, erase []string) error {
	lost := &ClientsError{Label: cmp.Or(t.Label, "another job"), Erase: erase}
	if t.Host == "" || t.Host != s.config.Host {
		return lost
	}
	listed := listedIn(s.config.Roster, t.Folder)
	if listed.Job.ID == t.Owner {
		lost.Dir = t.Folder
	}
	if t.Folder == s.home() {
		if s.replacing && cmp.Or(listed.Job.ID, t.Owner) == t.Owner {
			return nil
		}
		return lost
	}
	switch holds, err := holdsWrites(t.Folder, t.Owner); {
	case errors.Is(err, journal.ErrNoJob):
		return lost
	case holds || err != nil:
		return &ClientsError{Dir: t.Folder}
	}
	return nil
}

// spareOwnClients takes that exemption back.
func (j *Job) spareOwnClients() error {
	if !j.Exists() {
		return nil
	}
	store, err := j.folder.Open()
	holds := err != nil && listedIn(j.options.Roster, j.Dir()).Served
	if err == nil {
		holds = store.State().HasClientWrites()
		_ = store.Close() // nothing was appended
	}
	if holds {
		return &ClientsError{Dir: j.Dir()}
	}
	return nil
}

// holdsWrites asks a job's journal, which has the last word.
func holdsWrites(dir, id string) (holds bool, err error) {
	err = journal.Inspect(dir, func(store *journal.Store) error {
		if holds = store.State().HasClientWrites(); store.State().Job.ID != id {
			holds = false
			return journal.ErrNoJob
		}
		return nil
	})
	return holds, err
}
