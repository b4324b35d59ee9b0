package image

import "nbdcpy/transport/internal/driver"

// unopened is the empty disk of a file that is wanted only for its stamp.
type unopened struct {
	driver.Local
	gen *driver.Generation
}

func leaveUnopened(g *driver.Generation) (driver.Driver, driver.Info, error) {
	info := driver.LocalInfo(driver.Export, 0)
	info.ReadOnly = true
	return unopened{gen: g}, info, nil
}

func (d unopened) Start(op driver.Op) {
	if op.Kind != driver.Spread {
		d.gen.Report(driver.Completion{Tag: op.Tag, Err: driver.ErrUnsupported})
	}
}

func (unopened) Push() bool              { return false }
func (unopened) Interrupt(bool)          {}
func (unopened) Close(cause error) error { return cause }
