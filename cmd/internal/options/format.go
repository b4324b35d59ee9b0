package options

import (
	"fmt"

	"github.com/alecthomas/kong"

	"nbdcpy/transport"
)

// Formats name what the endpoints hold, and how a missing destination is made.
type Formats struct {
	SourceFormat      string       `group:"Images" short:"f" placeholder:"FORMAT" help:"Read the disk inside a qcow2, vmdk, vhd, vhdx, vdi, ova, xz, gzip or zstd file, or the like of qcow2.xz (default raw: the bytes as they are)."`
	DestinationFormat string       `group:"Images" short:"O" placeholder:"FORMAT" help:"Write into a qcow2, vmdk, vhd, vhdx or vdi image, which is created if it is missing (default raw)."`
	ImageOptions      imageOptions `group:"Images" remember:"" short:"o" placeholder:"OPTIONS" help:"With -O: options for creating the image, as in qemu-img, such as subformat=fixed."`
	Mode              fileMode     `remember:"" placeholder:"MODE" help:"The octal mode of a destination file that is created, such as 600 (default: by the umask)."`
}

// ImageOptionsKey is the key of -o in Job.Options.
const ImageOptionsKey = "image-options"

// imageOptions add up when their flag is repeated, as those of qemu-img do.
type imageOptions string

// Decode implements kong.MapperValue.
func (o *imageOptions) Decode(ctx *kong.DecodeContext) error {
	token, err := ctx.Scan.PopValue("value")
	switch {
	case err != nil:
		return err
	case token.String() == "":
		return errEmpty
	case *o != "":
		*o += ","
	}
	*o += imageOptions(token.String())
	return nil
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
