package watch

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"

	"nbdcpy/transport/internal/disk"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/tenure"
)

// Address returns open, for an export that is known only by its canonical address.
func Address(address string, open driver.Opener) driver.Opener {
	var lock *lockFile // outlasts the generations, so that no other job slips in during an outage
	return func(g *driver.Generation) (driver.Driver, driver.Info, error) {
		side := g.Side
		a := &addressed{side: side, identity: disk.Named(driver.ByAddress, address)}
		if !side.Source {
			a.ledger = &tenure.Ledger{Homes: make([]tenure.Home, 1)}
		}
		if !side.Source && side.StateDir != "" {
			a.ledger.Homes[0].Stores = []tenure.Place{tenure.OfUser(side.StateDir, a.identity)}
		}
		if side.Writable && side.StateDir != "" {
			if lock == nil {
				lock = newLockFile(side.StateDir, address)
			}
			a.held, side.Kept = lock, lock.release
		}
		if err := a.take(reserved(side)); err != nil {
			return nil, driver.Info{}, err
		}
		served, info, err := open(g)
		if err != nil {
			return nil, driver.Info{}, err
		}
		info.Identity, info.Custody = a.identity, a.sight().Custody
		return &watched{Driver: served, gen: g, subject: a}, info, nil
	}
}

// reserved is what a side locks before it dials.
func reserved(side *driver.Side) osfile.Span {
	switch {
	case !side.Shared:
		return osfile.AllData
	case side.Reserved != nil:
		return osfile.DataSpan(*side.Reserved, 1)
	}
	return osfile.Span{}
}

// addressed is the subject for one generation of such an export.
type addressed struct {
	side     *driver.Side
	identity driver.Identity
	ledger   *tenure.Ledger // nil for a source
	held     *lockFile      // nil if the side takes no locks
	unlocked string         // why a lock is not held
}

func (a *addressed) take(s osfile.Span) error {
	if a.held == nil {
		return nil
	}
	switch err := a.held.take(s); {
	case errors.Is(err, driver.ErrBusy):
		return driver.Mark(fmt.Errorf("the destination %s is %w", a.side.Name, err), syscall.EBUSY)
	case err != nil:
		a.unlocked = fmt.Sprintf("cannot lock %s, which keeps other jobs out: %v", driver.Printable(a.held.path), driver.Reason(err))
	}
	return nil
}

func (a *addressed) sight() *driver.Sight {
	sight := &driver.Sight{Identity: a.identity}
	if a.ledger != nil {
		sight.Custody = a.ledger.Custody()
		sight.Custody.Trouble = cmp.Or(sight.Custody.Trouble, a.unlocked)
	}
	return sight
}

func (a *addressed) lock(s osfile.Span) (*driver.Sight, error) {
	if err := a.take(s); err != nil {
		return nil, err
	}
	return a.sight(), nil
}

func (a *addressed) look(op *driver.Op) (*driver.Stamp, *driver.Sight, error) {
	if op.Kind == driver.Record {
		if err := disk.Record(a.side, a.ledger, op.Tenure); err != nil {
			return nil, nil, err
		}
	}
	return new(driver.Stamp), a.sight(), nil
}

func (*addressed) guard(op driver.Op, to driver.Driver) { to.Start(op) }
func (*addressed) close(end func() error) error         { return end() }
