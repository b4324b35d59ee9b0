package qemu

import (
	"crypto/rand"
	"errors"
	"fmt"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
)

func (s *session) begin(r vm.Request) (vm.Pass, error) {
	if r.Since < 0 || r.Number <= r.Since {
		return vm.Pass{}, driver.Markf(driver.ErrUnusable, "pass %d cannot follow pass %d", r.Number, r.Since)
	}
	if pass, _, err := s.find(r.Number); err == nil && pass.Request != r {
		return pass, driver.Markf(driver.ErrUnusable, "pass %d has been begun in another way", r.Number)
	} else if !errors.Is(err, driver.ErrPassLost) {
		return pass, err
	}
	if err := s.dismantle(through(r.Number)); err != nil {
		return vm.Pass{}, err
	}
	v, status, err := s.admit(r)
	if err != nil {
		return vm.Pass{}, err
	}
	pass := s.plan(r, v, status)
	if err := s.build(pass, v); err != nil {
		// If this fails too, the next call finds what is left.
		if s.dismantle(only(r.Number)) == nil {
			_ = s.dropNewBitmaps(v, r.Number)
		}
		return vm.Pass{}, err
	}
	return pass, nil
}

// admit returns the disks, unless a pass over them cannot be had now.
func (s *session) admit(r vm.Request) (*survey, status, error) {
	var jobs []struct{ Type, Device string }
	if err := s.Ask("query-block-jobs", nil, &jobs); err != nil {
		return nil, "", err
	} else if len(jobs) > 0 {
		return nil, "", driver.Markf(driver.ErrBusy, "QEMU is running somebody else's %s job %s", driver.Text(jobs[0].Type), driver.Text(jobs[0].Device))
	}
	if err := s.admitThreads(); err != nil {
		return nil, "", err
	}
	status, err := s.status()
	if err != nil {
		return nil, "", err
	} else if status.isMoving() {
		return nil, "", driver.Markf(driver.ErrBusy, "the VM is in the state %s, so its disks may be another QEMU's", status)
	}
	v, err := s.survey()
	if err == nil {
		err = v.check(s.address.Disks)
	}
	if err != nil {
		return nil, "", err
	}
	for _, n := range v.nodes {
		for _, b := range n.Bitmaps {
			if later, _ := s.names.parse(b.Name); later > r.Number {
				return nil, "", driver.Markf(driver.ErrUnusable, "pass %d cannot follow pass %d", r.Number, later)
			}
		}
	}
	if !r.Live {
		err = s.admitInstant(v)
	}
	return v, status, err
}

// plan gives the exports names that no other attempt will have.
func (s *session) plan(r vm.Request, v *survey, status status) vm.Pass {
	attempt := s.names.pass(r.Number) + "-" + rand.Text()[:12]
	pass := vm.Pass{Request: r, Off: status.guest() == vm.Off, Socket: socketPath(attempt)}
	for i, d := range v.chosen {
		e := vm.Export{Name: d.Name, Size: d.Size, Export: fmt.Sprintf("%s-%d", attempt, i)}
		if r.Since > 0 {
			if _, e.Unknown = s.changes(d, r.Since); e.Unknown == "" {
				e.Bitmap = fmt.Sprintf("%s-%d", s.names.offered(r.Number), i)
			}
		}
		pass.Disks = append(pass.Disks, e)
	}
	return pass
}

// build makes the exports last, so a pass that has them all is whole.
func (s *session) build(pass vm.Pass, v *survey) error {
	if err := s.addNote(s.names.pass(pass.Number), pass); err != nil {
		return err
	}
	if err := s.startServer(pass); err != nil {
		return err
	}
	if err := s.dropStrays(v); err != nil {
		return err
	}
	for _, d := range v.chosen {
		if err := s.record(d, pass.Number); err != nil {
			return err
		}
	}
	if !pass.Live {
		if err := s.takeInstant(pass.Number, v.chosen); err != nil {
			return err
		}
	}
	for i, d := range v.chosen {
		if err := s.export(pass, i, d); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) export(pass vm.Pass, index int, d *disk) error {
	e, exported, bitmaps := pass.Disks[index], d.node.Name, []string{}
	if !pass.Live {
		exported = s.names.node(pass.Number, instantRole, index)
		if err := s.addExport(canaryOf(e), s.names.node(pass.Number, canaryRole, index), bitmaps); err != nil {
			return err
		}
	}
	if e.Bitmap != "" {
		if err := s.offer(d, pass.Since, exported, e.Bitmap); err != nil {
			return err
		}
		bitmaps = append(bitmaps, e.Bitmap)
	}
	return s.addExport(e.Export, exported, bitmaps)
}

// dropNewBitmaps removes those of a pass's bitmaps that the disks did not have at a survey.
func (s *session) dropNewBitmaps(then *survey, number int64) error {
	g, err := s.graph()
	if err != nil {
		return err
	}
	return s.dropBitmaps(g, func(_ *node, name string, pass int64) bool {
		for _, d := range then.chosen {
			if _, had := d.node.bitmap(name); had {
				return false
			}
		}
		return pass == number
	})
}
