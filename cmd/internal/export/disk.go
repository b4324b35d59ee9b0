package export

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// side is the one through which a Disk reaches its endpoint, also if that is read-only.
const side = transport.Destination

// lastFlushTimeout bounds the wait for an endpoint at the end.
const lastFlushTimeout = time.Minute

// Disk is an endpoint that many goroutines use at once, with no job behind it. It
// has one generation: a later one might lack what clients were told is written.
type Disk struct {
	Info   transport.Info
	engine transport.Engine

	mu      sync.Mutex
	ops     []transport.Op
	answers map[uint64]chan<- transport.Completion
	lastTag uint64
	lost    error

	flushing sync.Mutex
	// flushErr stays, since a second flush may succeed over what the first has lost.
	flushErr error

	// padding keeps other writes away from one that reads its surroundings first.
	padding sync.RWMutex
}

// Serve opens config's destination, and runs use beside the loop that drives it. It
// returns when use has, with its error. Closing stop gives up the wait for the endpoint.
func Serve(config transport.Config, stop <-chan struct{}, use func(d *Disk, lost <-chan struct{}) error) (err error) {
	engine, err := transport.New(config)
	if err != nil {
		return scheduler.Classify(transport.ErrUnusable, err)
	}
	defer func() { err = errors.Join(err, engine.Close()) }()
	d := &Disk{engine: engine, answers: map[uint64]chan<- transport.Completion{}}
	lost, result := make(chan struct{}), make(chan error, 1)
	engine.Submit([]transport.Op{{Kind: transport.Connect, Side: side}})
	var completions []transport.Completion
	for connected := false; ; {
		select {
		case err := <-result:
			return err
		case <-stop:
			if stop = nil; !connected {
				return scheduler.ErrStopped
			}
		default:
		}
		d.mu.Lock()
		engine.Submit(d.ops)
		d.ops = d.ops[:0]
		d.mu.Unlock()
		completions = engine.Wait(completions[:0], 100*time.Millisecond)
		for _, c := range completions {
			switch {
			case c.Event == transport.Connected:
				d.Info, connected = *c.Info, true
				go func() {
					result <- use(d, lost)
					engine.Wake()
				}()
			case c.Event == transport.Done:
				d.answer(c)
			case c.Event == transport.Lost && !connected:
				return scheduler.Classify(scheduler.ErrUnreachable, c.Err)
			case c.Event == transport.Lost && d.lose(c.Err):
				close(lost)
			}
		}
	}
}

func (d *Disk) answer(c transport.Completion) {
	d.mu.Lock()
	defer d.mu.Unlock()
	c.Extents = append([]transport.Extent(nil), c.Extents...)
	d.answers[c.Tag] <- c
	delete(d.answers, c.Tag)
}

// lose fails every op from now on, and reports whether that is news.
func (d *Disk) lose(cause error) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	first := d.lost == nil
	d.lost, d.ops = cmp.Or(d.lost, fmt.Errorf("the disk is lost: %w", cause)), nil
	for tag, answer := range d.answers {
		answer <- transport.Completion{Err: d.lost}
		delete(d.answers, tag)
	}
	return first
}

// Lost returns why the endpoint is gone, or nil.
func (d *Disk) Lost() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.lost
}

// Drop gives the endpoint up, which ends every op that waits for it.
func (d *Disk) Drop() {
	d.mu.Lock()
	d.ops = append(d.ops, transport.Op{Kind: transport.Drop, Side: side})
	d.mu.Unlock()
	d.engine.Wake()
}

// do carries out one op. It heeds no context, since the buffer is the engine's until the end.
func (d *Disk) do(op transport.Op) transport.Completion {
	answer := make(chan transport.Completion, 1)
	d.mu.Lock()
	if d.lastTag++; d.lost != nil {
		answer <- transport.Completion{Err: d.lost}
	} else {
		op.Side, op.Tag = side, d.lastTag
		d.ops, d.answers[op.Tag] = append(d.ops, op), answer
	}
	d.mu.Unlock()
	d.engine.Wake()
	return <-answer
}

// Lock takes the whole of a file or device for this process.
func (d *Disk) Lock() error {
	return d.do(transport.Op{Kind: transport.Lock, Length: max(d.Info.Size, 1)}).Err
}

// Settle flushes for the last time.
func (d *Disk) Settle() error {
	defer time.AfterFunc(lastFlushTimeout, d.Drop).Stop()
	return d.flush()
}

func (d *Disk) flush() error {
	d.flushing.Lock() // an error is told to one flush only, so none may pass beside it
	defer d.flushing.Unlock()
	if d.flushErr == nil && d.Info.CanFlush && !d.Info.ReadOnly {
		d.flushErr = d.do(transport.Op{Kind: transport.Flush}).Err
	}
	return d.flushErr
}

func unsupported(err error) bool {
	return errors.Is(err, syscall.ENOTSUP) || errors.Is(err, syscall.EINVAL)
}
