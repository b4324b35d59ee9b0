package image

import (
	"syscall"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/watch"
)

// image is one generation of a File.
type image struct {
	gen       *driver.Generation
	file      *File
	container driver.Driver // the file itself
	files     *watch.Files
	served    driver.Driver // the helper's export; nil while the file is missing
	creating  bool
}

func (d *image) Start(op driver.Op) {
	switch {
	case d.served != nil:
		d.served.Start(op)
	case op.Kind == driver.Spread:
	case op.Kind == driver.Resize && !d.creating:
		d.create(op)
	case op.Kind == driver.Flush:
		d.gen.Report(driver.Completion{Tag: op.Tag})
	default:
		d.gen.Report(driver.Completion{Tag: op.Tag, Err: driver.Markf(syscall.ENOENT, "the image does not exist")})
	}
}

// create makes the image, and serves it within the same generation.
func (d *image) create(op driver.Op) {
	var served driver.Driver
	var err error
	d.creating = true
	d.gen.Spawn(func() { served, err = d.file.createAndServe(d.gen, d.files, op.Length) }, func() {
		if d.served, d.creating = served, false; served != nil && d.gen.Cause() != nil {
			served.Interrupt(false)
		}
		d.gen.Report(driver.Completion{Tag: op.Tag, Err: err})
	})
}

func (d *image) Push() bool { return d.served != nil && d.served.Push() }

func (d *image) Health() driver.Health {
	if d.served == nil {
		return d.container.Health()
	}
	return d.served.Health()
}

func (d *image) Linger(cause error) bool { return d.served != nil && d.served.Linger(cause) }

func (d *image) Interrupt(released bool) {
	if d.container.Interrupt(released); d.served != nil {
		d.served.Interrupt(released)
	}
}

func (d *image) Close(cause error) error {
	if d.served != nil {
		cause = d.served.Close(cause)
	}
	return d.container.Close(cause)
}
