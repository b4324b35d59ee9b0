package end

import (
	"fmt"
	"slices"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
)

// endpoint is the disk, through its generations. Each begins with an Open.
type endpoint struct {
	side        driver.Side
	completions driver.Queue[driver.Completion]
	info        driver.Info
	notices     chan string // that are yet to be sent

	opened  *request   // the Open of the latest generation
	lost    wire.Bytes // why that has ended; nil until then
	opening *request   // an Open that waits for it to end
	goodbye *request

	login    int       // the user who has logged in
	homeless error     // why that one's home is not the working folder
	state    *borrowed // nil unless root keeps its state in that one's folder
}

// turn takes a request that ends the present generation.
func (s *server) turn(r *request) {
	switch r.Verb {
	case wire.Goodbye:
		s.goodbye = r
		s.leave(driver.Release, partingGrace)
	case wire.Drop:
		s.opening = nil
		s.shut(driver.Drop)
		r.reply(nil, nil)
	default:
		s.opening = r
		s.shut(driver.Drop)
	}
}

// shut leads to exactly one Lost, by when no earlier write can land.
func (s *server) shut(kind driver.Kind) {
	isLost := func(c driver.Completion) bool { return c.Event == driver.Lost }
	if !slices.ContainsFunc(s.completions.All(), isLost) {
		s.side.Start(driver.Op{Kind: kind})
	}
}

// open begins a generation. A far end has one endpoint for all its life.
func (s *server) open(r *request) {
	s.opened, s.lost = r, nil
	if s.side.Open == nil {
		if err := s.prepare(r.opening); err != nil {
			s.ended(driver.Mark(err, driver.ErrUnusable))
			return
		}
	}
	s.side.Start(driver.Op{Kind: driver.Connect})
}

func (s *server) prepare(o *wire.Opening) (err error) {
	if err := s.checkHome(o); err != nil {
		return err
	}
	side := &s.side
	side.Name, side.Bitmap, side.Far = wire.Text(o.Name), o.Bitmap, true
	side.Source, side.Writable, side.Shared = o.Source, o.Writable && !o.Source, o.Shared
	side.Reserved, side.StateDir, side.ImageOptions = o.Reserved, s.config.StateDir, o.ImageOptions
	side.Creation.Mode, side.Unwrapping = o.Mode.Perm(), o.Unwrapping
	s.notices = make(chan string, maxNotices)
	side.Notice = func(line string) {
		select {
		case s.notices <- line:
		default:
		}
	}
	if o.Engine != driver.EnginePortable && s.loop.Ring == nil {
		if s.loop.Ring, err = driver.NewRing(); err != nil && o.Engine == driver.EngineRing {
			return fmt.Errorf("on the far host, %w; the portable engine works without it", err)
		}
	}
	side.Open, err = s.config.Opener(o)
	return err
}

// maxNotices wait to be sent, and any more are dropped.
const maxNotices = 8

func (s *server) sendNotices() {
	for len(s.notices) > 0 && len(s.paths) > 0 {
		s.paths[0].Send(wire.Header{Type: wire.Notice}, wire.Encode(wire.Text(<-s.notices)))
	}
}

func (s *server) complete(c driver.Completion) {
	s.sendNotices()
	if r := s.running[c.Tag]; c.Event == driver.Connected || c.Event == driver.Lost || r != nil && (r.Verb == wire.Lock || r.Verb == wire.Record) {
		s.state.handBack()
	}
	switch c.Event {
	case driver.Done:
		s.answered(c)
	case driver.Connected:
		s.info = *c.Info
		s.opened.reply(wire.EncodeInfo(c.Info), nil)
	case driver.Lost:
		s.closed(c)
	case driver.Sent:
	}
}

// closed follows a Lost, which stands for all requests that are under way.
func (s *server) closed(lost driver.Completion) {
	for tag, r := range s.running {
		delete(s.running, tag)
		if r.pieces--; r.pieces == 0 {
			s.release(r)
		}
	}
	for _, p := range s.paths {
		p.reads = driver.Queue[*request]{}
	}
	if !s.leaving { // or else the near end learns it by the hang-up
		s.ended(lost.Err)
	}
	if r := s.opening; r != nil {
		s.opening = nil
		s.open(r)
	} else if s.goodbye != nil {
		s.goodbye.reply(wire.EncodeLook(lost), s.side.Unclean)
	}
}

func (s *server) ended(cause error) {
	if s.opened == nil || s.lost != nil {
		return
	}
	s.lost = wire.EncodeError(suggestSudo(cause))
	for _, p := range s.paths {
		s.tellLost(p)
	}
}

// tellLost is also for each new path, since the news may have died with the old ones.
func (s *server) tellLost(p *path) {
	if s.lost != nil {
		p.Send(wire.Header{Type: wire.Lost, ID: s.opened.ID}, s.lost)
	}
}
