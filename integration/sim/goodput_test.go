package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// trial is a copy across one path, in simulated time.
type trial struct {
	path
	service, laterService time.Duration // that the server takes for a request, and from halfway on
	life                  time.Duration // of a generation; 0 is for ever

	leastShare      float64 // of the path's rate
	mostConnections int
}

// conduit is an engine for trials. Its two disks hold the same bytes all along, so it needs no memory for them.
type conduit struct {
	*world
	trial             *trial
	far               transport.Side
	size              int64
	buffers           []byte
	tcp               *tcp
	ready             []transport.Completion
	owed, mostOwed    int64
	woken             bool
	latestConnections int
}

func (c *conduit) Buffers() []byte { return c.buffers }
func (c *conduit) Wake()           { c.woken = true }
func (c *conduit) Close() error    { return nil }

func (c *conduit) Health(side transport.Side) (health transport.Health) {
	if side == c.far && c.tcp != nil {
		c.tcp.report(&health)
		c.latestConnections = health.Connections
	}
	return health
}

func (c *conduit) Wait(into []transport.Completion, timeout time.Duration) []transport.Completion {
	for limit := c.now.Add(max(timeout, time.Microsecond)); len(c.ready) == 0 && !c.woken && c.advance(limit); {
	}
	into, c.ready, c.woken = append(into, c.ready...), c.ready[:0], false
	return into
}

func (c *conduit) Submit(ops []transport.Op) {
	for _, op := range ops {
		done := func() {
			for i := 0; op.Kind == transport.Read && i < len(op.Buf); i++ {
				if (op.Offset+int64(i))%512 == 0 {
					op.Buf[i] = 1
					i += 511
				}
			}
			c.ready = append(c.ready, transport.Completion{Side: op.Side, Tag: op.Tag})
		}
		switch {
		case op.Kind == transport.Connect:
			c.connect(op.Side)
		case op.Side != c.far:
			c.after(100*time.Microsecond, done)
		case c.tcp == nil: // its Lost is on the way
		case op.Kind == transport.Spread:
			c.tcp.spread(int(op.Length))
		default:
			c.cross(op, done)
		}
	}
}

func (c *conduit) connect(side transport.Side) {
	info := &transport.Info{Size: c.size, MinBlock: 1, MaxRequest: 1 << 25, MaxSpan: 1 << 31, CanFlush: true, Connections: 1}
	connected := func() {
		c.ready = append(c.ready, transport.Completion{Event: transport.Connected, Side: side, Info: info})
	}
	if side != c.far {
		connected()
		return
	}
	c.after(handshakeRoundTrips*c.trial.roundTrip, func() {
		c.tcp = c.trial.dial(c.world, info)
		for c.tcp.wanted = max(c.latestConnections, 1); len(c.tcp.streams) < c.tcp.wanted; { // they are dialled together
			c.tcp.open()
		}
		if connected(); c.trial.life > 0 {
			c.after(c.trial.life, func() {
				c.tcp.close()
				c.tcp, c.owed = nil, 0
				c.ready = append(c.ready, transport.Completion{Event: transport.Lost, Side: side, Err: errReset})
			})
		}
	})
}

func (c *conduit) cross(op transport.Op, done func()) {
	s, bytes, service := c.tcp.take(op), int64(len(op.Buf)), c.trial.service
	if c.owed += bytes; c.trial.carried > c.size/2 {
		service = max(service, c.trial.laterService)
	}
	c.mostOwed = max(c.mostOwed, c.owed)
	s.carry(outbound(op), func() {
		c.after(service, func() {
			s.carry(bytes-outbound(op), func() {
				if s.answered(op); !s.closed {
					c.owed -= bytes
					done()
				}
			})
		})
	})
}

// run copies for about half a minute, and returns the share of the path's rate that it reached.
func (c *conduit) run(t *testing.T) float64 {
	folder, err := journal.OnFS(vfs.NewMem(), "/journal")
	must(t, err)
	session := recovery.NewSession(recovery.Config{
		Engine: c, Folder: folder, Now: func() time.Time { return c.now }, Spawn: func(f func()) { c.after(time.Millisecond, f) },
		Tuning: scheduler.Tuning{Timeout: 30 * time.Second, Checkpoint: 500 * time.Millisecond, Sparse: scheduler.AutoSparse},
	})
	d, err := recovery.Decide(nil, recovery.Request{Verb: recovery.Run})
	must(t, err)
	must(t, session.Start(recovery.Spec{Job: journal.Job{ID: "trial", BlockSize: journal.BlockSize}, Length: -1, Intent: d.Intent}))
	_, err = session.Do(d)
	must(t, err)
	must(t, session.Close())
	return float64(c.size) / c.now.Sub(epoch).Seconds() / c.trial.rate
}

func TestFlowControlFillsEachKindOfPath(t *testing.T) {
	const ms = time.Millisecond
	for name, template := range map[string]trial{
		"thin":                        {path: path{rate: 1e6, roundTrip: 80 * ms}, leastShare: 0.9, mostConnections: 8},
		"short":                       {path: path{rate: 10e6, roundTrip: 5 * ms}, leastShare: 0.95, mostConnections: 8},
		"long":                        {path: path{rate: 8e6, roundTrip: 150 * ms}, leastShare: 0.88, mostConnections: 16},
		"very long":                   {path: path{rate: 4e6, roundTrip: 600 * ms}, leastShare: 0.68, mostConnections: 16},
		"slow on each connection":     {path: path{rate: 8e6, roundTrip: 100 * ms, maxWindow: 24 << 10}, leastShare: 0.8, mostConnections: 64},
		"one connection only":         {path: path{rate: 8e6, roundTrip: 100 * ms, maxConnections: 1}, leastShare: 0.88, mostConnections: 1},
		"a slow server":               {path: path{rate: 5e6, roundTrip: 20 * ms}, service: 300 * ms, leastShare: 0.7, mostConnections: 64},
		"a server that grows slow":    {path: path{rate: 5e6, roundTrip: 20 * ms}, laterService: 300 * ms, leastShare: 0.6, mostConnections: 64},
		"a tunnel":                    {path: path{rate: 8e6, roundTrip: 100 * ms, tunnel: true, maxWindow: 2 << 20}, leastShare: 0.93, mostConnections: 16},
		"a tunnel of narrow channels": {path: path{rate: 8e6, roundTrip: 100 * ms, tunnel: true, maxWindow: 64 << 10}, leastShare: 0.7, mostConnections: 64},
		"reset every seven seconds":   {path: path{rate: 8e6, roundTrip: 70 * ms}, life: 7 * time.Second, leastShare: 0.7, mostConnections: 16},
	} {
		for far, way := range []string{src: "pull", dst: "push"} {
			t.Run(name+"/"+way, func(t *testing.T) {
				trial := template
				if trial.maxConnections == 0 {
					trial.maxConnections = 64
				}
				c := &conduit{
					world: &world{Rand: rand.New(rand.NewPCG(1, 0)), now: epoch}, trial: &trial, far: transport.Side(far),
					size: int64(30*trial.rate) &^ (journal.BlockSize - 1), buffers: make([]byte, 256<<20),
				}
				share, sent := c.run(t), float64(trial.carried)/float64(c.size)
				t.Logf("%.2f of the path, %.2f of the image sent, %d KiB in flight, %d connections", share, sent, c.mostOwed>>10, c.latestConnections)
				need := trial.rate * (trial.roundTrip + max(trial.service, trial.laterService)).Seconds()
				if share < trial.leastShare || sent > 1.15 || c.latestConnections > trial.mostConnections || float64(c.mostOwed) > 8*need+4<<20 {
					t.Errorf("want %.2f of the path or more, on %d connections or fewer", trial.leastShare, trial.mostConnections)
				}
			})
		}
	}
}
