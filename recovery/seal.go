package recovery

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// The third gate. Before a pass is called complete, and before any request succeeds, both
// names must still lead to the disks that were used, and the disks be as the job knows them.

// The time that a session which has been stopped allows for its last look, and for a helper's end.
const (
	lastLookWithin = 3 * time.Second
	partingWithin  = 20 * time.Second
)

// seal is the gate. It takes one round trip. last says that no more work follows.
func (s *Session) seal(last bool) error {
	source, watched, err := s.watchedSource()
	if err != nil {
		return err
	}
	plan := scheduler.Plan{Stats: [2]bool{watched, s.met[dst].reached && onHost(s.met[dst].identity)}}
	// A stock server or a device that has just taken the writes is left alone, since it may be one that discards them.
	if s.met[dst].reached && (s.decision.Idle() || s.decision.Writes && inFile(s.met[dst].identity)) {
		plan.Spots = s.witnesses()
	}
	for side, wanted := range plan.Stats {
		if wanted || side == int(dst) && len(plan.Spots) > 0 {
			plan.Sides[side] = [...]scheduler.Scrutiny{src: scheduler.AnyDisk, dst: scheduler.BySize}[side]
		}
	}
	// Only a pass that is yet to be called complete waits for a disk.
	if s.stopped {
		plan.Within = lastLookWithin
	} else if !s.decision.Copies() || s.store.State().Course.Stage == journal.Copied {
		plan.Within = s.config.Tuning.Timeout
	}
	if err := s.loop.Run(plan); plan.Within > 0 && errors.Is(err, scheduler.ErrUnreachable) && !errors.Is(err, transport.ErrUnusable) {
		s.warn("cannot tell whether the disks have changed since the copy: " + err.Error())
		plan.Sides[dst], last = scheduler.Unused, false
	} else if err != nil {
		return s.classify(err)
	}
	if plan.Sides[dst] != scheduler.Unused {
		err = s.sealDestination(plan.Spots)
	}
	if err == nil && last {
		err = s.part()
	}
	if errors.Is(err, scheduler.ErrDiffers) {
		return s.spoilt(err)
	}
	if err != nil || !watched {
		return err
	}
	return s.sealSource(source)
}

// spoilt records that a pass has lost its destination, so that what it has confirmed does not count until it has been checked.
func (s *Session) spoilt(why error) error {
	if !s.entered || s.store.State().Course.Stage == journal.Copied {
		return why
	}
	return cmp.Or(s.loop.Append(s.steer(func(c *journal.Course) { c.Unsealed = true })), why)
}

// onHost reports whether a disk's host can be asked about it. A stock server has only its content to show.
func onHost(disk transport.Identity) bool { return inFile(disk) || disk.Basis == transport.ByDevice }

func inFile(disk transport.Identity) bool {
	return disk.Basis == transport.ByInode || disk.Basis == transport.ByPath
}

// witnesses returns those of the destination, outside the blocks that are known to be damaged.
func (s *Session) witnesses() (spots []scheduler.Spot) {
	state := s.store.State()
	for w := range state.Witnesses.All() {
		if verdict, _ := state.Verdicts.At(s.job.BlockAt(w.Bytes.Start)); verdict <= journal.Sound && s.job.Disks[dst].Size >= 0 {
			spots = append(spots, scheduler.Spot{Side: dst, Witness: w})
		}
	}
	return spots
}

func (s *Session) sealDestination(spots []scheduler.Spot) error {
	const when = " while this job was using it"
	now, met, left := s.loop.Info(dst), &s.met[dst], s.store.State().Course.Stamps[dst]
	if s.decision.Verifies() && !s.entered && !s.job.Ranged { // it has read all that was there when it came
		left = journal.Stamp(met.stamp)
	}
	now.Missing = onHost(met.identity) && now.Identity == transport.Identity{}
	switch err := s.stillOurs(now, when); {
	case err != nil:
		return err
	case now.Missing:
		return gone("the destination %s no longer exists", s.job.Disks[dst].Name)
	case now.Identity != met.identity:
		return overwritten("the destination's name has come to lead to another disk%s", when)
	case now.Medium == transport.File && s.decision.Writes && s.hasItsSize(now.Stamp.Size) != nil, rewritten(left, now.Stamp):
		return overwritten("something else has written to the destination file%s", when)
	}
	for _, spot := range spots {
		if bytes := spot.Witness.Bytes; spot.Differs {
			return overwritten("something else has written to the destination: its %d bytes at byte %d differ from what was copied",
				bytes.Len(), s.job.Disks[dst].Offset+bytes.Start)
		}
	}
	for _, spot := range spots {
		if spot.Failed {
			s.warn(uncheckedWarning(dst, errors.New("some of it cannot be read")))
			break
		}
	}
	return nil
}

// hasItsSize checks the size of a destination that has all of the copy.
func (s *Session) hasItsSize(size int64) error {
	switch needed := s.job.Disks[dst].Offset + s.job.Length; {
	case size >= 0 && size < needed:
		return gone("the job was complete, but its destination has since shrunk to %d bytes", size)
	case size > needed && !s.job.Ranged && s.loop.Info(dst).Medium == transport.File:
		return gone("the job was complete, but its destination file has since grown to %d bytes", size)
	}
	return nil
}

// part ends the helper behind a destination that it has written. Only then does the file
// have the time by which a later process can tell that something else has written to it.
func (s *Session) part() error {
	if !s.locked || s.job.Ranged || s.loop.Info(dst).Medium != transport.Export || !inFile(s.met[dst].identity) {
		return nil
	}
	if err := s.run(scheduler.Plan{Parts: true, Within: partingWithin}); err != nil {
		return err
	}
	if err := s.stillOurs(s.loop.Info(dst), ""); err != nil {
		return err
	}
	return s.loop.Append(s.steer(func(c *journal.Course) { c.Stamps[dst] = s.presentStamp() }))
}

// watchedSource returns the stamp that the source must still have, if it is to be looked at. A
// verification speaks of the source that it has read, and anything else of the one that was copied.
func (s *Session) watchedSource() (stamp journal.Stamp, watched bool, err error) {
	d, met := &s.decision, &s.met[src]
	switch {
	case !d.Uses[src], d.Serves(), d.Intent.AllowChanges, d.request.AllowChanges, s.oneDisk():
		return stamp, false, nil
	case d.Copies() || d.watches:
		stamp = s.store.State().Course.Stamps[src]
	default:
		stamp = journal.Stamp(met.stamp)
	}
	if stamp == (journal.Stamp{}) && d.watches && !met.reached { // its witnesses are all that it has to show
		if _, err = s.glance(src, scheduler.ByWitnesses); errors.Is(err, scheduler.ErrDiffers) {
			err = scheduler.Classify(ErrOutdated, fmt.Errorf("the job was complete, but %w", err))
		}
		return stamp, false, err
	} else if stamp == (journal.Stamp{}) {
		return stamp, met.identity.Basis == transport.ByDevice, nil
	}
	watched, err = s.glance(src, scheduler.AnyDisk)
	return stamp, watched, err
}

// sealSource lets a source's name lead nowhere, since that takes nothing from the copy.
func (s *Session) sealSource(was journal.Stamp) error {
	now := s.loop.Info(src)
	switch {
	case (was == journal.Stamp{} || s.job.Unchanged(was, journal.Stamp(now.Stamp))) && (now.Identity == s.met[src].identity || now.Identity == transport.Identity{}):
		return nil
	case s.decision.Copies() && s.store.State().Course.Stage != journal.Copied:
		return cmp.Or(s.loop.Append(s.steer(func(c *journal.Course) { c.Stage = journal.Stale })),
			differs("the source has changed during the pass, so the copy would mix its old and new content"))
	case s.decision.Copies() || s.decision.watches:
		return scheduler.Classify(ErrOutdated, differs("the job was complete, but its source file has changed since"))
	}
	return differs("the source file has changed while it was read")
}
