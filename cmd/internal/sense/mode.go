package sense

import (
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/options"
)

// checkMode refuses a --mode that would be ignored whatever the destination turns out to be.
func (c *Command) checkMode() error {
	switch d := &c.Pass.Decision; {
	case !c.Memory.Typed(options.ModeKey):
	case c.Found != nil && c.Found.Job.Options[options.ModeKey] != d.Job.Options[options.ModeKey]:
		return exit.Refuse("--mode is for a new job: for the file of one that exists, use chmod")
	case c.Found == nil && !d.Writes:
		return exit.Refuse("verify SRC DST creates no file: leave out --mode")
	}
	return nil
}
