package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/image/layout"
)

// maxVetting bounds the search for flaws where the side may take for ever to open. Elsewhere it has half of that time.
const maxVetting = 10 * time.Minute

// findings are what is known of an image in which no flaw has been found.
type findings struct {
	layout.Notes
	// others are the files that it pulls in. The first own of them are its extents or its data file.
	others []string
	own    int
	// unchecked is Info.Unchecked.
	unchecked string
}

// vetted remembers an image that has passed, so that a reconnect need not look again.
type vetted struct {
	done     bool
	id       string
	size     int64
	findings findings
}

// once returns the findings of the file with this identity and size, from check if it is new.
// The cause with which check's context ends is a clause for findings.unchecked.
func (v *vetted) once(g *driver.Generation, timeout time.Duration, id string, size int64, check func(context.Context) (findings, error)) (findings, error) {
	if v.done && v.id == id && v.size == size {
		return v.findings, nil
	}
	g.Accepted.Store(true)
	limit := cmp.Or(timeout/2, maxVetting)
	ctx, cancel := context.WithTimeoutCause(g.Ctx, limit, fmt.Errorf("its tables take more than %v to read; a longer --timeout allows more", limit))
	defer cancel()
	found, err := check(ctx)
	if err = cmp.Or(g.Ctx.Err(), err); err == nil {
		*v = vetted{true, id, size, found}
	}
	return found, err
}

// refusal explains a layout.Flaw, and is nil for any other error.
func refusal(name string, format Format, err error) error {
	if _, flawed := errors.AsType[layout.Flaw](err); !flawed {
		return nil
	}
	return driver.Markf(driver.ErrUnusable, "%s %w; to take it all the same, with zeroes for what is missing, write [ qemu-nbd -f %s FILE ]", name, err, format)
}
