package driver

import (
	"context"
	"fmt"

	"nbdcpy/transport/internal/pace"
)

// Side is what outlasts an endpoint's generations. While one is being opened or
// closed, Bitmap, Released, Unclean, Served and Kept belong to the goroutine that does it.
type Side struct {
	Name     string // the endpoint, for messages
	Source   bool
	Writable bool   // a destination that is not read-only
	Shared   bool   // other processes write other ranges of it
	Far      bool   // it is a far end's
	Bitmap   string // the dirty bitmap that it must offer, if any
	Other    *Side  // the copy's other side
	// These four are as in transport.Config.
	Unwrapping   Unwrapping
	ImageOptions string
	Reserved     *int64
	StateDir     string

	Creation Creation

	// Notice, if set, hears on any goroutine what the user should know.
	Notice func(string)

	// Pacer times the payload, if the side is across a link that a Budget applies to.
	Pacer *pace.Pacer

	Loop *Loop
	Open Opener
	Emit func(Completion) // copies the extents

	Released bool  // the last generation ended in a Release
	Unclean  error // how a subprocess failed to shut down, or a file to close
	// Served has the size, by path, of each local file that the last helper had its disk in.
	Served map[string]int64
	// Kept, if set, gives up what an opener holds from one generation to the next.
	Kept    func()
	current *Generation
}

// LetGo follows a Release, and the last generation.
func (s *Side) LetGo() {
	if s.Kept != nil {
		s.Kept()
		s.Kept = nil
	}
}

// Tell makes a notice.
func (s *Side) Tell(format string, args ...any) {
	if s.Notice != nil {
		s.Notice(fmt.Sprintf(format, args...))
	}
}

// Unpacking reports whether a Connect is at work on a whole file.
func (s *Side) Unpacking() bool {
	return s.Opening() && s.current.Unpacking.Load()
}

// Active reports whether the side is between a Connect and its Lost.
func (s *Side) Active() bool { return s.current != nil }

// Live returns the side's driver between Connected and the first failure.
func (s *Side) Live() Driver {
	if s.current == nil || s.current.cause != nil {
		return nil
	}
	return s.current.driver
}

// Start takes any op, and passes on to the driver those that are its to do.
func (s *Side) Start(op Op) {
	g := s.current
	ending := op.Kind == Drop || op.Kind == Release
	cause := ErrDropped
	if op.Kind == Release {
		cause = ErrReleased
	}
	switch {
	case op.Kind == Connect && g != nil:
		panic("transport: Connect before the side's Lost")
	case op.Kind == Connect:
		s.connect()
	case ending && g == nil:
		if op.Kind == Release {
			s.LetGo()
		}
		s.Emit(Completion{Event: Lost, Err: cause})
	case ending:
		g.leave(cause)
	case g == nil || g.Ending():
	// The side's Lost stands for this op.
	case g.driver == nil:
		g.early = append(g.early, op)
	default:
		g.driver.Start(op)
	}
}

func (s *Side) connect() {
	g := &Generation{Loop: s.Loop, Side: s}
	g.Ctx, g.cancel = context.WithCancel(context.Background())
	s.current = g
	var (
		opened Driver
		info   Info
		err    error
	)
	g.Spawn(func() { opened, info, err = s.Open(g) }, func() {
		if g.driver = opened; g.cause != nil && opened != nil {
			opened.Interrupt(false)
		}
		if g.cause != nil {
			return
		} else if err != nil {
			g.End(err)
			return
		}
		s.Emit(Completion{Event: Connected, Info: &info})
		for _, op := range g.early {
			s.Start(op)
		}
		g.early = nil
	})
}

// Opening is transport.Health.Opening.
func (s *Side) Opening() bool {
	g := s.current
	return g != nil && g.driver == nil && !g.Ending() && g.Accepted.Load()
}
