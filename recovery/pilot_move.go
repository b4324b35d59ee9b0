package recovery

import (
	"cmp"
	"context"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

const (
	// A pass that is as short as this is not worth another before the guest is shut down.
	shortPass = 2 * time.Second
	// restBetween spares the guest a stream of instants while no pass fits.
	restBetween = time.Second
	// offEvery is how often a guest that shuts down is looked at. It is down for every moment of this.
	offEvery = 50 * time.Millisecond
	// A guest has this many times Tuning.Timeout to shut down, unless there is a GiveUpAfter.
	shutdownTimeouts = 10
)

// approach is what is known of the passes that lead up to the guest's shutdown.
type approach struct {
	limit time.Duration
	// owedBytes is what the last pass had to look at, or 0 if that is not known.
	owedBytes int64
	// told is the time that the user was last told would fit.
	told time.Duration
}

// weigh takes in a pass, and what is owed after it. The next is expected to take as long, and longer if it has
// more to do. It is never expected to be shorter: if it is, making it shows that, and costs the guest nothing.
func (a *approach) weigh(took time.Duration, owedBytes, sizeBytes int64) (takes time.Duration, shrinking bool) {
	owedBytes = max(owedBytes, journal.BlockSize)
	ratio := float64(owedBytes) / float64(cmp.Or(a.owedBytes, max(sizeBytes, journal.BlockSize)))
	a.owedBytes = owedBytes
	return time.Duration(float64(took) * max(ratio, 1)), ratio < 0.75
}

// approach follows a pass of a guest that is on, and shuts that down if the time has come.
func (p *pilot) approach(ctx context.Context, a *approach, took time.Duration) error {
	var changed map[string]int64
	if err := p.patiently(ctx, func() (err error) {
		changed, err = p.vm.Changed(ctx, p.record.Complete)
		return err
	}); err != nil {
		return err
	}
	var size, owed, written int64
	for _, member := range p.record.Members {
		bytes, tracked := changed[member.Name]
		if written += bytes; !tracked {
			bytes = member.Size
		}
		size, owed = size+member.Size, owed+bytes
	}
	takes, shrinking := a.weigh(took, owed, size)
	p.foresaw(Outlook{Took: took, Takes: takes, ChangedBytesPerSecond: int64(float64(written) / max(took, time.Millisecond).Seconds())})
	switch {
	case takes <= a.limit && (takes <= shortPass || !shrinking):
		return p.shutDown(ctx)
	case shrinking:
		return nil
	}
	if fits := (takes + takes/4).Truncate(time.Second) + time.Second; a.told == 0 || takes > a.told || fits < a.told/2 {
		a.told = fits
		p.note("warning", "the passes no longer shrink, and the last would take about %s, so the guest stays on and they go on; --max-downtime %s would fit",
			takes.Round(time.Millisecond), fits)
	}
	return p.sleep(ctx, restBetween)
}

// shutDown returns nil once the guest is off. It only ever asks.
func (p *pilot) shutDown(ctx context.Context) error {
	seen, err := p.look(ctx)
	if err == nil {
		err = p.admitVM(&seen) // or the last pass would be refused with the guest down
	}
	switch {
	case err != nil, seen.Guest == transport.GuestOff:
		return err
	case seen.Guest != transport.GuestRunning:
		return unfinished("the guest is paused, so it cannot shut down, and may hold writes in its memory: let it run first")
	}
	p.note("waiting", "for the guest to shut down")
	if err := p.save(func(g *journal.Group) { g.Move.Pressed, g.Move.Off = p.now(), time.Time{} }); err != nil {
		return err
	}
	if err := p.patiently(ctx, func() error { return p.vm.Shutdown(ctx) }); err != nil {
		return err
	}
	limit := cmp.Or(p.tuning.GiveUpAfter, shutdownTimeouts*p.tuning.Timeout)
	for began := p.now(); ; {
		if seen, err = p.look(ctx); err != nil {
			return err
		} else if seen.Guest == transport.GuestOff {
			p.noteGuest(&p.record.Move, seen.Guest)
			return nil
		}
		if !p.tuning.Forever && p.now().Sub(began) >= limit {
			return cmp.Or(p.spareGuest(ctx), unfinished("the guest is still on %s after it was asked to shut down, and has been left running", limit))
		}
		if err := p.sleep(ctx, offEvery); err != nil {
			return err
		}
	}
}

// noteGuest keeps the time since which the guest of a move is off.
func (p *pilot) noteGuest(move *journal.Move, guest transport.Guest) {
	if guest != transport.GuestOff {
		move.Off = time.Time{}
	} else if move.Asked {
		move.Off, p.sawOff = cmp.Or(move.Off, p.now()), true
	}
}

// spareGuest has the VM treat a power-off as it did before the guest was asked for one.
func (p *pilot) spareGuest(ctx context.Context) error {
	if p.record.Move.Pressed.IsZero() {
		return nil
	}
	if err := p.patiently(ctx, func() error { return p.vm.CancelShutdown(ctx) }); err != nil {
		return err
	}
	return p.save(func(g *journal.Group) { g.Move.Pressed = time.Time{} })
}
