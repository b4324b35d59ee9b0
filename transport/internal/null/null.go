// Package null is the driver for "null:" and /dev/null, which discard what is
// written to them.
package null

import "nbdcpy/transport/internal/driver"

type null struct {
	driver.Local
	gen *driver.Generation
}

// Open is a driver.Opener.
func Open(g *driver.Generation) (driver.Driver, driver.Info, error) {
	if !g.Side.Writable {
		return nil, driver.Info{}, driver.Markf(driver.ErrUnusable, "%s discards what is written to it, and cannot be read", g.Side.Name)
	}
	info := driver.LocalInfo(driver.Null, -1)
	info.CanZero, info.Engine = true, driver.EngineName(g.Loop.Ring)
	return null{gen: g}, info, nil
}

func (n null) Start(op driver.Op) {
	c := driver.Completion{Tag: op.Tag}
	if op.Kind != driver.Write && op.Kind != driver.Zero && op.Kind != driver.Flush && op.Kind != driver.Lock {
		c.Err = driver.ErrUnsupported
	}
	n.gen.Report(c)
}

func (null) Push() bool              { return false }
func (null) Interrupt(bool)          {}
func (null) Close(cause error) error { return cause }
