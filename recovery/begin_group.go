package recovery

import (
	"context"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// The second gate, for a group: can every disk be copied, and do the bitmaps fit the jobs?

// enrol returns the members of a new group.
func enrol(disks []transport.VMDisk, destinations func([]transport.VMDisk) ([]transport.Endpoint, error)) ([]journal.Member, error) {
	ends, err := destinations(disks)
	if err != nil {
		return nil, err
	}
	var members []journal.Member
	for i, end := range ends {
		switch {
		case end.IsStream(), end.IsNull(), end.IsVM():
			return nil, refuse("%s cannot take a VM's disk: a later pass must be able to read and change the copy", end)
		case end.HasSecret():
			return nil, refuse("the destination has a secret, which a journal does not keep, and a VM's job cannot be given it again: have the command read it from a file")
		}
		for _, other := range members {
			if end.Address().SpeltAs(other.Destination.Words) {
				return nil, refuse("%s and %s would both be copied to %s", other.Name, disks[i].Name, end)
			}
		}
		members = append(members, journal.Member{
			Name: disks[i].Name, File: disks[i].File, Size: disks[i].Size, Destination: journal.Disk{Words: end.Address(), Name: end.String()},
		})
	}
	return members, nil
}

// beginPass comes before any job writes. It drops the bitmaps that a job must not go by.
func (p *pilot) beginPass(ctx context.Context, pass *transport.VMPass) error {
	for i := range pass.Disks {
		switch disk, job := &pass.Disks[i], p.disks.job(i); {
		case job == nil && i > 0: // its refusal is not to wait for the disks before it
			if err := p.disks.rehearse(ctx, i, *disk); err != nil {
				return err
			}
		case job == nil:
		case disk.Bitmap != "" && disk.Size != job.Job.Disks[src].Size: // a bitmap forgets what is cut off, also if it comes back
			disk.Bitmap = ""
			p.note("warning", "%s has been resized, so all of it is compared", disk.Name)
		case disk.Unknown != "":
			p.warnOnce("the changes to " + disk.Name + " are not known, so all of it is compared: " + disk.Unknown)
		}
	}
	return nil
}
