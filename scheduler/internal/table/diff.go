package table

import (
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/ledger"
)

// Holding is what a slot's buffer has.
type Holding uint8

// The holdings.
const (
	HoldsNothing Holding = iota
	HoldsOld             // the destination's block
	HoldsNew             // the whole block as it is to be
	HoldsChanges         // only the pages that are to be written
)

// Diff is what is known of how a block differs between the two sides.
type Diff struct {
	// Paged says that the destination's block can be trusted page by page.
	Paged bool
	// Listed has the pages that may have changed, if a list says so.
	Listed block.Pages
	// Measured says that Slot.Want came from the destination, and not from the journal.
	Measured bool
	// Allocate says that its zeroes are written even if the destination reads as zero.
	Allocate bool
	// Summed says that Slot.Sum is known.
	Summed bool
	Holds  Holding
	// Old and New are the checksums of the pages on each side. They are empty until known.
	Old, New block.Sums

	// Changes are the pages to be written, if not all. While Fetching, the source is read for them.
	Changes  block.Pages
	Fetching bool
	// Unproven says that nothing has shown the other pages to be right.
	Unproven bool
	// Earlier is this plan's last write of the block, if that was partial and is lost.
	Earlier ledger.Write
}

// Partial reports whether only some pages are to be written.
func (d *Diff) Partial() bool { return d.Changes != block.Pages{} }

// Reset forgets everything, and keeps the memory.
func (d *Diff) Reset() { *d = Diff{Old: d.Old[:0], New: d.New[:0]} }
