package qemu

import (
	"fmt"
	"slices"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm"
)

func lost(number int64, format string, args ...any) error {
	return driver.Markf(driver.ErrPassLost, "pass %d of the VM is lost: %s", number, fmt.Sprintf(format, args...))
}

// find also returns the disks as they are now.
func (s *session) find(number int64) (pass vm.Pass, v *survey, err error) {
	if noted, err := s.hasNote(s.names.pass(number)); err != nil {
		return pass, nil, err
	} else if !noted {
		return pass, nil, lost(number, "it has been ended, or QEMU has been restarted")
	}
	if pass, err = s.plannedPass(number); err != nil {
		return pass, nil, err
	}
	if err := (&vm.Answer{Pass: pass}).Check(vm.Call{Verb: vm.Find, Request: pass.Request}); err != nil {
		return pass, nil, err
	}
	exports, err := s.exports()
	if err != nil {
		return pass, nil, err
	}
	if v, err = s.survey(); err != nil {
		return pass, nil, err
	}
	for _, e := range pass.Disks {
		if !slices.Contains(exports, export{ID: e.Export, Type: "nbd"}) {
			return pass, nil, lost(number, "the export of %s is gone", e.Name)
		}
		if !s.hasBitmap(v.disk(e.Name), number) {
			return pass, nil, lost(number, "%s has been removed, replaced or snapshotted", e.Name)
		}
		if err := s.probe(pass, e); err != nil {
			return pass, nil, err
		}
	}
	return pass, v, nil
}

// hasBitmap reports whether a disk, which may be nil, is the one that a pass began with.
func (s *session) hasBitmap(d *disk, number int64) (found bool) {
	if d != nil {
		_, found = d.node.bitmap(s.names.since(number, d))
	}
	return found
}
