package qemu

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strconv"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qmp"
)

// scratchTimeoutSeconds is how long a guest's write may wait for the scratch file, before the
// instant is given up. Linux gives up a SCSI request after 30.
const scratchTimeoutSeconds = 20

func (s *session) admitInstant(v *survey) error {
	for _, d := range v.chosen {
		if d.device == "" {
			return driver.Markf(driver.ErrUnusable, "%s belongs to no device of the guest, so no instant of it can be kept", d.Name)
		}
	}
	return need(s.Version, oldestForInstant, "to keep an instant of a disk")
}

// takeInstant puts a copy-before-write filter between each disk and its device. A backup job would
// do that in one transaction, but fails the guest's write when its scratch file does.
//
// The instant is not read through snapshot-access, which is made for that. In QEMU 7.2 that takes data and
// holes from the live disk when a request spans what has been copied and what has not. Before 9.2 it may
// also abort when two requests overlap. So it serves only as the canary.
func (s *session) takeInstant(number int64, disks []*disk) error {
	var switches []qmp.Command
	for i, d := range disks {
		filter := s.names.node(number, filterRole, i)
		if err := s.addFilter(filter, s.names.node(number, instantRole, i), d, len(disks)); err != nil {
			return err
		}
		switches = append(switches, qmp.Command{Name: "qom-set", Args: driveArgs(d.device, filter)})
	}
	if err := s.atOnce(switches); err != nil {
		return err
	}
	// A filter that has any parent lets nobody write past it, so these have had to wait.
	for i, d := range disks {
		filter := s.names.node(number, filterRole, i)
		if err := s.addGuard(s.names.node(number, guardRole, i), filter, d); err != nil {
			return err
		}
		args := qmp.Args{"driver": "snapshot-access", "node-name": s.names.node(number, canaryRole, i), "file": filter}
		if err := s.Run("blockdev-add", args); err != nil {
			return err
		}
	}
	return nil
}

func driveArgs(device, node string) qmp.Args {
	return qmp.Args{"path": device, "property": "drive", "value": node}
}

// atOnce lets no write of the guest come between the commands.
func (s *session) atOnce(commands []qmp.Command) error {
	if len(commands) == 1 {
		return s.Run(commands[0].Name, commands[0].Args)
	}
	s.Resumed = false
	status, err := s.status()
	if err != nil {
		return err
	}
	if status.guest() != vm.Running {
		if err := cmp.Or(s.Surely(commands...)...); err != nil || !s.Resumed {
			return err
		}
		return errors.New("the guest was set running while the instant was being taken")
	}
	errs := s.Surely(slices.Concat([]qmp.Command{{Name: "stop"}}, commands, []qmp.Command{{Name: "cont"}})...)
	if last := len(errs) - 1; qmp.IsRefusal(errs[last]) {
		if status, err := s.status(); err == nil && status.guest() == vm.Off {
			errs[last] = nil // it has powered off just before
		}
	}
	return cmp.Or(errs...)
}

// addFilter leaves the guest's discards to the disk's own setting.
func (s *session) addFilter(name, instant string, d *disk, sharers int) error {
	file, roomBytes, err := newScratch(s.scratchFolder(d), d.Size, sharers)
	if err != nil {
		return err
	}
	if err := s.addImage(instant, file, roomBytes, d.node.Name); err != nil {
		return err
	}
	return s.Run("blockdev-add", qmp.Args{
		"driver": "copy-before-write", "node-name": name, "file": d.node.Name, "target": instant, "discard": "unmap",
		"on-cbw-error": "break-snapshot", "cbw-timeout": scratchTimeoutSeconds,
	})
}

// addGuard makes the filter the backing file of an empty image, for which QEMU refuses snapshots and
// mirrors. A snapshot's file would otherwise name the filter as its backing format, and never open again.
func (s *session) addGuard(name, filter string, d *disk) error {
	file, roomBytes, err := newScratch(s.scratchFolder(d), 0, 1)
	if err != nil {
		return err
	}
	return s.addImage(name, file, roomBytes, filter)
}

// addImage makes a node of a scratch file, which it closes. QEMU gets the descriptor, so it may be another user.
func (s *session) addImage(name string, file *os.File, roomBytes int64, backing string) error {
	defer func() { _ = file.Close() }() // QEMU's copy is the one that counts
	var set descriptorSet
	if err := s.Give(file, "add-fd", qmp.Args{"opaque": name}, &set); err != nil {
		return err
	}
	given := qmp.Args{"driver": "file", "filename": "/dev/fdset/" + strconv.FormatInt(set.ID, 10), "locking": "off"}
	err := s.Run("blockdev-add", qmp.Args{
		"driver": "qcow2", "node-name": name, "backing": backing, "cache": qmp.Args{"no-flush": true},
		"file": qmp.Args{"driver": "raw", "size": roomBytes, "file": given},
	})
	// Older QEMUs close the descriptor only while the guest runs.
	return cmp.Or(err, s.Run("remove-fd", qmp.Args{"fdset-id": set.ID}))
}

// descriptorSet is QAPI's FdsetInfo.
type descriptorSet struct {
	ID  int64 `json:"fdset-id"`
	FDs []struct{ Opaque string }
}

// dropInstants takes the steps of takeInstant back, from wherever they have got to.
func (s *session) dropInstants(chosen passes) error {
	g, err := s.graph()
	if err != nil {
		return err
	}
	if err := s.dropNodes(g, chosen, canaryRole, guardRole); err != nil {
		return err
	}
	for _, d := range g.drives {
		if s.names.among(d.Top.Name, chosen) {
			if err := s.Run("qom-set", driveArgs(d.devicePath(), g.beneath[d.Top.Name])); err != nil {
				return unplugged(err)
			}
		}
	}
	if err := s.dropNodes(g, chosen, filterRole, instantRole); err != nil {
		return err
	}
	var sets []descriptorSet
	if err := s.Ask("query-fdsets", nil, &sets); err != nil {
		return err
	}
	for _, set := range sets {
		if len(set.FDs) == 1 && s.names.among(set.FDs[0].Opaque, chosen) {
			if err := s.Run("remove-fd", qmp.Args{"fdset-id": set.ID}); err != nil && !qmp.IsRefusal(err) { // QEMU also clears them by itself
				return err
			}
		}
	}
	return nil
}

// dropNodes goes by the order of the roles.
func (s *session) dropNodes(g *graph, chosen passes, roles ...role) error {
	for _, r := range roles {
		for _, n := range g.nodes {
			if !s.names.among(n.Name, chosen) || !s.names.plays(n.Name, r) {
				continue
			}
			if err := s.Run("blockdev-del", qmp.Args{"node-name": n.Name}); qmp.IsRefusal(err) {
				return driver.Markf(driver.ErrBusy, "somebody else is using the instant of a disk: %v", err)
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}
