package recovery

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// nextNumber is higher than that of every tenure so far.
func nextNumber(custody *transport.Custody) int64 {
	next := int64(1)
	for _, t := range tenures(custody) {
		next = max(next, t.Number+1)
	}
	return next
}

func tenures(custody *transport.Custody) []transport.Tenure {
	if custody == nil {
		return nil
	}
	return custody.Tenures
}

// rivals returns the tenures of other jobs where this one writes.
func (s *Session) rivals(to transport.Info) []transport.Tenure {
	return slices.DeleteFunc(slices.Clone(tenures(to.Custody)), func(t transport.Tenure) bool {
		return t.Owner == s.job.ID || !territory(&s.job).Overlaps(journal.Span{Start: t.Start, End: t.End})
	})
}

// otherDisk reports whether an export's address has led to a disk of another size for a job.
func otherDisk(to transport.Info, size int64) bool {
	return to.Identity.Basis == transport.ByAddress && size != to.Size
}

// laterJob describes a job that has taken the destination with this number or a higher one, or returns "".
func (s *Session) laterJob(to transport.Info, turn int64) string {
	for _, t := range s.rivals(to) {
		if t.Number >= turn && !otherDisk(to, t.DiskSize) {
			return cmp.Or(t.Label, "another job")
		}
	}
	return ""
}

func (s *Session) label() string {
	return fmt.Sprintf("a copy of %s (begun %s)", s.job.Disks[src].Name, s.job.Created.Local().Format(time.DateTime))
}

// tenure returns the job's own, and whether the host has that already. A new number is
// at least the time, so that it is the highest even where the host has forgotten the others.
func (s *Session) tenure(clients bool) (own transport.Tenure, recorded bool) {
	to, bytes := s.loop.Info(dst), territory(&s.job)
	own = transport.Tenure{
		Start: bytes.Start, End: bytes.End, Number: s.store.State().Course.Turn, Owner: s.job.ID, Clients: clients,
		DiskSize: s.job.Disks[dst].Size, Host: s.config.Host, Folder: s.home(), Label: s.label(),
	}
	recorded = s.laterJob(to, own.Number) == "" && slices.ContainsFunc(tenures(to.Custody), func(t transport.Tenure) bool {
		t.Label = own.Label
		return t == own
	})
	if !recorded {
		own.Number = max(nextNumber(to.Custody), s.config.Now().Unix())
	}
	return own, recorded
}

func record(tenure transport.Tenure) transport.Op {
	return transport.Op{Kind: transport.Record, Side: dst, Tenure: &tenure}
}

// reinstate records that the journal describes the destination as it is now, whoever has written there.
func (s *Session) reinstate() error {
	err := s.loop.Append(s.steer(func(c *journal.Course) {
		c.Stamps[dst], c.Turn = s.presentStamp(), max(c.Turn, s.turn)
	}))
	if err == nil {
		s.regain()
	}
	return err
}

// regain takes back the roster's note that the job was overtaken.
func (s *Session) regain() {
	if s.decision.request.Overtaken = ""; s.config.Roster != nil && !s.scratch {
		s.config.Roster.Reinstate(s.config.Folder.Dir())
	}
}

// openStamp is the destination's stamp while the job writes to it.
func (s *Session) openStamp() journal.Stamp { return journal.Stamp{ID: s.met[dst].stamp.ID} }

// presentStamp is the one by which a later process tells whether something else has written.
func (s *Session) presentStamp() journal.Stamp {
	if s.job.Ranged { // other jobs may have ranges in it
		return s.openStamp()
	}
	return journal.Stamp(s.loop.Info(dst).Stamp)
}
