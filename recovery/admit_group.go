package recovery

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// The first gate, for a group: is this the VM whose disks it has copied? Each job then admits its own two.

// ErrOtherDisks marks a scheduler.ErrDiffers where a VM no longer has the disks that its group began with.
var ErrOtherDisks = errors.New("other disks")

func otherDisks(format string, args ...any) error {
	return scheduler.Classify(ErrOtherDisks, differs(format, args...))
}

func (p *pilot) admitNames(has []string) error {
	var had []string
	for _, member := range p.record.Members {
		had = append(had, member.Name)
	}
	if !slices.Equal(had, has) {
		return otherDisks("the VM's disks are now %s, and the job began with %s", strings.Join(has, ", "), strings.Join(had, ", "))
	}
	return nil
}

// admitVM comes before anything is made in the VM, or asked of its guest.
func (p *pilot) admitVM(seen *transport.VMState) error {
	var names []string
	for _, disk := range seen.Disks {
		names = append(names, disk.Name)
	}
	if err := p.admitNames(names); err != nil {
		return err
	}
	for i, disk := range seen.Disks {
		if job := p.disks.job(i); job != nil && disk.Size < job.Job.Disks[src].Size {
			return otherDisks("%s has shrunk from %d to %d bytes", disk.Name, job.Job.Disks[src].Size, disk.Size)
		}
		if disk.Untracked != "" {
			p.warnOnce(fmt.Sprintf("every pass reads all of %s, also the one for which the guest is down: %s", disk.Name, disk.Untracked))
		}
	}
	for _, warning := range seen.Warnings {
		p.warnOnce(warning)
	}
	return nil
}

// admitPass does the same for the disks that the VM had at the instant itself.
func (p *pilot) admitPass(pass *transport.VMPass) error {
	var names []string
	for _, disk := range pass.Disks {
		names = append(names, disk.Name)
	}
	return p.admitNames(names)
}

// admitFiles lets a disk have moved to another file only if the group's bitmap has gone with it. Its
// name alone would also admit that of another VM, which has since been started with the same monitor.
func (p *pilot) admitFiles(seen *transport.VMState, pass *transport.VMPass) error {
	members := slices.Clone(p.record.Members)
	changed := false
	for i, disk := range pass.Disks {
		member, file := &members[i], seen.Disks[i].File
		if file != member.File && disk.Bitmap == "" && p.disks.job(i) != nil {
			return otherDisks("%s is now kept in %s, and nothing shows that this is the disk which was in %s", disk.Name, file, member.File)
		}
		changed = changed || file != member.File || disk.Size != member.Size
		member.File, member.Size = file, disk.Size
	}
	if !changed {
		return nil
	}
	return p.save(func(g *journal.Group) { g.Members = members })
}
