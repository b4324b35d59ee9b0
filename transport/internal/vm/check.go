package vm

import (
	"path/filepath"
	"strings"

	"nbdcpy/transport/internal/driver"
)

// MaxDisks bounds the disks of a VM, and its warnings.
const MaxDisks = 256

// Check refuses an answer that does not fit its call. Neither a hypervisor nor a far end is
// trusted, and a disk's name will be part of a path.
func (a *Answer) Check(call Call) error {
	fits := true
	switch call.Verb {
	case Describe:
		s := a.State
		fits = s.Guest >= Running && s.Guest <= Off && len(s.Warnings) <= MaxDisks &&
			areDisks(s.Disks, func(d Disk) (string, int64) { return d.Name, d.Size })
	case Begin, Find:
		fits = a.Pass.fits(call)
	case Changed:
		for name, bytes := range a.Changed {
			fits = fits && IsDiskName(name) && bytes >= 0
		}
	}
	if !fits {
		return driver.Markf(driver.ErrProtocol, "the VM's answer to %q is impossible", call.Verb)
	}
	return nil
}

func (p *Pass) fits(call Call) bool {
	for _, d := range p.Disks {
		if !IsDiskName(d.Export) || d.Bitmap != "" && (p.Since == 0 || !IsDiskName(d.Bitmap)) {
			return false
		}
	}
	return p.Number == call.Number && (call.Verb == Find || p.Request == call.Request) &&
		filepath.IsAbs(p.Socket) && !strings.ContainsRune(p.Socket, 0) &&
		areDisks(p.Disks, func(d Export) (string, int64) { return d.Name, d.Size })
}

func areDisks[D any](disks []D, describe func(D) (name string, size int64)) bool {
	last := ""
	for _, d := range disks {
		name, size := describe(d)
		if !IsDiskName(name) || name <= last || size < 0 {
			return false
		}
		last = name
	}
	return len(disks) > 0 && len(disks) <= MaxDisks
}
