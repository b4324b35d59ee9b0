package export

import (
	"errors"
	"strings"
	"syscall"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/driver"
)

// fragmentation decides whether a generation's reads carry the DF flag. QEMU
// needs it to report an unreadable cluster (see nbd/bugs.go), but it makes a
// server send holes as data, and not every server that offers it has it right.
// So a side turns to it when a connection dies with reads outstanding, and back
// when a generation gets nothing out of it.
type fragmentation struct {
	client *Client
	usesDF bool // reads carry the flag
	works  bool // one that did was taken
}

func newFragmentation(c *Client, e nbd.Export) fragmentation {
	return fragmentation{client: c, usesDF: c.wantDF && e.CanDF}
}

func (f *fragmentation) flags() nbd.CommandFlags {
	if f.usesDF {
		return nbd.FlagDF
	}
	return 0
}

// failedRead is QEMU's message for a read that it has tried, so an EINVAL with it is about the image and not the flag.
const failedRead = "reading from file failed"

// answered takes the reply to a read that carried the flag. EOVERFLOW is the
// caller's to mend: a server need not take more than 64 KiB with it.
func (f *fragmentation) answered(err error) {
	if !errors.Is(err, syscall.EINVAL) || strings.Contains(err.Error(), failedRead) {
		f.works = true
	} else if !f.works {
		f.usesDF, f.client.wantDF = false, false
	}
}

// cutShort takes the cause of a generation that ended with reads outstanding.
func (f *fragmentation) cutShort(cause error) {
	if f.usesDF {
		f.client.wantDF = f.works
	} else if !errors.Is(cause, driver.ErrDropped) && !errors.Is(cause, driver.ErrReleased) {
		f.client.wantDF = true
	}
}
