package salvage

import (
	"errors"
	"fmt"
	"syscall"

	"nbdcpy/transport"
)

// QEMU answers EINVAL to each read that reaches the wrong parent of a VMDK snapshot. Such an image is
// refused as a whole, and has no bad sectors. But QEMU says the same of one damaged grain, and of
// errors for which NBD has no number. So EINVAL is damage only in files that have been checked.

const (
	// steadyRefusals, with no other error between them, are no passing trouble.
	steadyRefusals = 12
	// maxRefusedGenerations may call a read invalid and then end, with no read that ends otherwise. That is
	// what QEMU does if the first reads fail: it hangs up on those without DF, and its EINVAL to those with
	// DF looks like a refusal of the flag, so no request uses up its retries.
	maxRefusedGenerations = 6
	// shortRead is never refused for its length.
	shortRead = 64 << 10
)

// refusals follow the reads of a source that fail with EINVAL.
type refusals struct {
	streak      int
	latest      error // in this generation
	generations int
}

// ReadFailed takes in the error of a read of the source.
func (s *Salvage) ReadFailed(err error, length int64) {
	if !errors.Is(err, syscall.EINVAL) {
		s.refusals = refusals{}
	} else if s.latest = err; length <= shortRead {
		s.streak++
	}
}

func (s *Salvage) countRefusedGeneration() {
	if s.latest == nil {
		return
	}
	if s.generations++; s.generations >= maxRefusedGenerations && !s.Link.Optional {
		s.condemn(s.latest)
	}
	s.latest = nil
}

// Doubts reports whether a read's error may mean that the image is refused, so that its range must not be filled.
func (s *Salvage) Doubts(err error) bool {
	info := &s.Link.Info
	unseen := info.Identity.Basis == 0 || info.Identity.Basis == transport.ByAddress || info.Unchecked != ""
	return info.Medium == transport.Export && unseen && errors.Is(err, syscall.EINVAL)
}

// Condemns halts the plan if such an error is all that the server gives, and reports whether it has.
func (s *Salvage) Condemns(err error) bool {
	if !s.Doubts(err) || s.streak < steadyRefusals || s.Link.Optional {
		return false
	}
	s.condemn(err)
	return true
}

func (s *Salvage) condemn(err error) {
	s.Link.Condemn(fmt.Errorf("the %s's server refuses reads as invalid, as QEMU does for a VMDK snapshot whose parent has changed: %s; "+
		"if the disk is only damaged, name its file or device in place of the server, as PATH or HOST:/PATH", s.Link.Side, err.Error()))
}
