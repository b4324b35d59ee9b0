package options

import (
	"fmt"

	"nbdcpy/transport"
)

// Formats name what the endpoints hold.
type Formats struct {
	SourceFormat      string `group:"Images" short:"f" placeholder:"FORMAT" help:"Read the disk inside a qcow2, vmdk, vhd, vhdx, vdi, xz or gzip image (default raw: the bytes as they are)."`
	DestinationFormat string `group:"Images" short:"O" placeholder:"FORMAT" help:"Write into a qcow2, vmdk, vhd, vhdx or vdi image, which is created if it is missing (default raw)."`
}

// Shape gives the endpoints their formats, once they are on their hosts.
func (f Formats) Shape(source, destination *Endpoint) error {
	for i, e := range []*Endpoint{source, destination} {
		side, name := transport.Side(i), []string{f.SourceFormat, f.DestinationFormat}[i]
		if name != "" && !e.Given {
			return fmt.Errorf("--%s-format needs --%s as well; a job remembers its formats", side, side)
		}
		if err := e.SetFormat(name); err != nil {
			return fmt.Errorf("--%s-format: %w", side, err)
		}
	}
	return nil
}

// SetFormat takes the value of a flag, which is empty if that was not given.
func (e *Endpoint) SetFormat(name string) error {
	if name == "" {
		return nil
	}
	shaped, err := e.WithFormat(name)
	if err == nil {
		e.Endpoint, e.FormatGiven = shaped, true
	}
	return err
}

// Inherit gives an endpoint the format of the one that it replaces, unless it was
// given its own or can have none. An image that has moved is not to be taken as raw.
func (e *Endpoint) Inherit(format string) {
	if shaped, err := e.WithFormat(format); err == nil && !e.FormatGiven {
		e.Endpoint = shaped
	}
}
