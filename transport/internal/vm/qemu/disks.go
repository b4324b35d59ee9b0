package qemu

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
	"nbdcpy/transport/internal/vm/qmp"
)

// disk is a drive with what a pass needs to know of it.
type disk struct {
	vm.Disk
	node *node
	// device is the path of the guest's device, and model is its type. Both are empty if there is none.
	device, model string
}

func (d *disk) isFirmware() bool { return strings.HasPrefix(d.model, "cfi.pflash") }

// isPassedThrough reports whether the guest's commands go to the host's device as they are, past filters and bitmaps.
func (d *disk) isPassedThrough() bool { return d.model == "scsi-block" || d.model == "scsi-generic" }

func (d *disk) isUsual() bool { return d.device != "" && !d.node.ReadOnly && !d.isFirmware() }

// survey is a VM's disks at one moment, sorted by name.
type survey struct {
	*graph
	chosen, others []*disk
}

func (s *session) survey() (*survey, error) {
	g, err := s.graph()
	if err != nil {
		return nil, err
	}
	if len(g.drives) > vm.MaxDisks {
		return nil, driver.Markf(driver.ErrUnusable, "the VM has more than %d disks", vm.MaxDisks)
	}
	v := &survey{graph: g}
	for _, drive := range g.drives {
		d, err := s.examine(drive, g.own(drive))
		switch named := s.address.Disks; {
		case err != nil:
			return nil, err
		case slices.Contains(named, d.Name), len(named) == 0 && d.isUsual():
			v.chosen = append(v.chosen, d)
		default:
			v.others = append(v.others, d)
		}
	}
	for _, disks := range [][]*disk{v.chosen, v.others} {
		slices.SortFunc(disks, func(a, b *disk) int { return strings.Compare(a.Name, b.Name) })
	}
	return v, nil
}

func (s *session) examine(drive drive, own *node) (*disk, error) {
	d := &disk{node: own, device: drive.devicePath()}
	deviceID := ""
	if below, has := strings.CutPrefix(d.device, peripherals); has {
		deviceID, _, _ = strings.Cut(below, "/")
	}
	d.Disk = vm.Disk{Name: cmp.Or(drive.ID, deviceID, own.Name), Size: own.Image.Size, File: own.File}
	if d.device == "" {
		return d, nil
	}
	if err := s.Ask("qom-get", qmp.Args{"path": d.device, "property": "type"}, &d.model); err != nil {
		return nil, unplugged(err)
	}
	var shared bool // not every model has the property
	if err := s.Ask("qom-get", qmp.Args{"path": d.device, "property": "share-rw"}, &shared); err != nil && !qmp.IsRefusal(err) {
		return nil, err
	}
	if shared {
		d.Untracked = "it has share-rw=on, so others may write to it unseen"
	}
	return d, nil
}

// unplugged takes the class off a refusal that concerns a device. One that is being unplugged keeps its drive for a moment.
func unplugged(err error) error {
	if qmp.IsRefusal(err) {
		return errors.New(err.Error())
	}
	return err
}

func (v *survey) disk(name string) *disk {
	if i := slices.IndexFunc(v.chosen, func(d *disk) bool { return d.Name == name }); i >= 0 {
		return v.chosen[i]
	}
	return nil
}

// check refuses a choice of disks that cannot be copied.
func (v *survey) check(named []string) error {
	for _, name := range named {
		if v.disk(name) == nil {
			return driver.Markf(driver.ErrUnusable, "the VM has no disk %s; %s", name, v.list())
		}
	}
	if len(v.chosen) == 0 {
		return driver.Markf(driver.ErrUnusable, "the VM has no disk that its guest can write to; %s", v.list())
	}
	for i, d := range v.chosen {
		switch {
		case !vm.IsDiskName(d.Name), i > 0 && v.chosen[i-1].Name == d.Name:
			return driver.Markf(driver.ErrUnusable, "the disk in %s has no name of its own: give its drive or device an id", driver.Text(d.File))
		case d.isPassedThrough():
			return driver.Markf(driver.ErrUnusable, "%s is passed through as %s, so QEMU does not see what the guest writes; choose the other disks with ?disk=", d.Name, d.model)
		}
	}
	return nil
}

func (v *survey) list() string {
	var names []string
	for _, d := range slices.Concat(v.chosen, v.others) {
		names = append(names, driver.Text(d.Name))
	}
	slices.Sort(names)
	return fmt.Sprintf("it has %s", cmp.Or(strings.Join(names, ", "), "none at all"))
}
