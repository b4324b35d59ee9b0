// Package far is the driver for an endpoint on another host. It starts a far end
// there through ssh, and passes ops to it over several paths.
//
// Unlike other drivers it comes back by itself when its paths break, because a far
// end that lives on has lost nothing and carries out each request once. A generation
// ends only with the far end's own, or with the far end.
package far

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/direct"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/far/wire"
)

const (
	// A far end waits for graceTimeouts times Settings.Timeout, within these bounds.
	graceTimeouts      = 10
	minGrace, maxGrace = 3 * time.Second, time.Hour
	defaultTimeout     = 30 * time.Second

	// minMountPatience is the least time that a disk gets to appear, whatever Settings.Timeout.
	minMountPatience = 10 * time.Second

	// leastRequestBytes gives zstd most of what it gains from a whole block.
	leastRequestBytes = 256 << 10

	// goodbyeTimeout covers a subprocess that shuts down there, and goodbyeBroken
	// a link that has to come back first.
	goodbyeTimeout = 15 * time.Second
	goodbyeBroken  = 3 * time.Second
)

// Settings describe one side's far end.
type Settings struct {
	Host string // for messages
	// Login starts an nbdcpy on that host.
	Login func(context.Context, ssh.Purpose) (io.ReadWriteCloser, error)
	// Words are the endpoint, as the far end is to parse it.
	Words       []string
	Engine      string
	Timeout     time.Duration
	Connections int // wanted; zero chooses
	Claims      []string
	Compress    bool
	// Existed says that the job has had this disk in an earlier process.
	Existed bool

	// Direct allows direct connections, to any port if FirstPort is 0.
	Direct              bool
	FirstPort, LastPort uint16
	Congestion          string
	Notice              func(string)
}

// Remote is an endpoint on another host, through all its generations and far ends.
type Remote struct {
	Settings
	traffic  atomic.Int64
	session  *session // nil while there is no far end
	streamed bool     // the endpoint has turned out to be a stream
	opened   bool     // a far end has had it open
	// locks are the Lock requests that have succeeded since the last Release.
	locks []wire.Header
}

func (r *Remote) timeout() time.Duration { return cmp.Or(r.Timeout, defaultTimeout) }

func (r *Remote) grace() time.Duration { return graceFor(r.timeout()) }

func graceFor(timeout time.Duration) time.Duration {
	return min(max(graceTimeouts*min(timeout, maxGrace), minGrace), maxGrace)
}

// WireBytes counts the frames that have passed in both directions.
func (r *Remote) WireBytes() int64 { return r.traffic.Load() }

// Open is a driver.Opener.
func (r *Remote) Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if r.streamed {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "%s is a stream, which cannot be opened again", g.Side.Name)
	}
	if g.Side.Released {
		r.locks = nil
	}
	opening := r.opening(g.Side)
	if len(opening) > wire.MaxMessageBytes {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "the endpoint on %s has too long a name or command", r.Host)
	}
	if r.session != nil && r.session.ended() {
		r.session.close()
		r.session = nil
	}
	if r.session == nil {
		s, err := startSession(g.Ctx, r, g.Side.Pacer)
		if err != nil {
			return nil, driver.Info{}, err
		}
		r.session = s
	}
	s, side := r.session, g.Side
	box := s.turn(wire.Open, opening)
	c, err := s.await(g.Ctx, box, r.timeout())
	if err = cmp.Or(err, c.Err); err == nil {
		err = r.lockAgain(g.Ctx, box, c.Info)
	}
	if err != nil {
		s.turn(wire.Drop, nil)
		return nil, driver.Info{}, err
	}
	info := *c.Info
	r.opened = true
	if r.streamed = info.Medium == driver.Stream; r.streamed {
		s.takeTurns()
	}
	if machine := s.terms.Machine; info.ID != "" && (machine == "" || machine != wire.Machine()) {
		info.ID = cmp.Or(wire.Text(machine), r.Host) + "/" + info.ID
	}
	info.CanSum = info.Medium != driver.Stream && info.Medium != driver.Null
	info.Engine = driver.EnginePortable
	info.RoundTrip, info.Connections = s.describe()
	// The rate swings with how well the data shrinks, which misleads the trials of
	// Spread. They are worth that only where loss holds each connection back.
	if bearsLoss := side.Source && s.terms.BearsLoss || !side.Source && direct.BearsLoss(r.Congestion); r.Connections == 0 && s.target != nil && !bearsLoss {
		info.MaxConnections = wire.MaxPaths
	}
	if r.Compress {
		info.LeastRequest = leastRequestBytes
	}
	return &generation{gen: g, remote: r, session: s, box: box, locking: map[uint64]wire.Header{}}, info, nil
}

func (r *Remote) opening(side *driver.Side) wire.Bytes {
	opening := wire.Opening{
		Name: side.Name, Bitmap: side.Bitmap, Engine: r.Engine, Timeout: r.Timeout,
		Source: side.Source, Writable: side.Writable, Shared: side.Shared, Reserved: side.Reserved, ImageOptions: side.ImageOptions,
		Mode: side.Creation.Mode, Unwrapping: side.Unwrapping,
	}
	if r.opened || r.Existed {
		opening.Await, opening.Doubtful = max(r.timeout(), minMountPatience), !r.opened
	}
	for _, word := range r.Words {
		opening.Words = append(opening.Words, []byte(word))
	}
	return wire.Encode(opening)
}

// lockAgain takes the side's locks in a new generation, whose far end may be new too.
// It puts into info what is seen under them.
func (r *Remote) lockAgain(ctx context.Context, box *inbox, info *driver.Info) error {
	for _, lock := range r.locks {
		r.session.submit(&call{Header: lock, box: box})
		c, err := r.session.await(ctx, box, r.timeout())
		if err != nil || c.Err != nil {
			return cmp.Or(err, c.Err)
		}
		if c.Sight != nil {
			info.Writer, info.Custody = c.Sight.Writer, c.Sight.Custody
		}
	}
	return nil
}

// Leave ends the far end, if there is one. Its error says how the endpoint there
// failed to close. A far end that cannot be told leaves after its grace.
func (r *Remote) Leave() error {
	_, err := r.leave()
	return err
}

// leave also returns the Stamp that came with the endpoint's Lost there.
func (r *Remote) leave() (*driver.Stamp, error) {
	s := r.session
	if r.session = nil; s == nil {
		return nil, nil
	}
	defer s.close()
	ctx, cancel := context.WithTimeout(context.Background(), goodbyeTimeout)
	defer cancel()
	c, err := s.await(ctx, s.turn(wire.Goodbye, nil), goodbyeBroken)
	if err == nil && c.Event == driver.Done && c.Err != nil {
		return nil, r.placed(c.Err)
	}
	return c.Stamp, nil
}

// placed adds the host to a far end's error, unless that names it.
func (r *Remote) placed(err error) error {
	if strings.Contains(err.Error(), r.Host+":") {
		return err
	}
	return fmt.Errorf("on %s: %w", r.Host, err)
}

// await returns the first completion in box. It gives up on a link that has been broken for patience.
func (s *session) await(ctx context.Context, box *inbox, patience time.Duration) (driver.Completion, error) {
	tick := time.NewTicker(tendInterval)
	defer tick.Stop()
	for {
		if c, ok := box.pop(); ok {
			return c, nil
		}
		select {
		case <-box.bell:
		case <-ctx.Done():
			return driver.Completion{}, ctx.Err()
		case <-tick.C:
			if h := s.health(); h.Broken != nil && h.Quiet > patience {
				return driver.Completion{}, errors.New(h.Broken.Error()) // whatever its marks, it may pass
			}
		}
	}
}
