package sense

import "nbdcpy/transport"

// checkSharing warns of a limit that may not be what was meant, or that has nothing to apply to.
func (c *Command) checkSharing() {
	if doubt := c.Flags.BWLimit.Doubt; doubt != "" && c.Memory.Given("bwlimit") {
		c.Warn("%s", doubt)
	}
	if transport.Budgeted(c.Pass.Ends) != [2]bool{} {
		return
	}
	if c.Memory.Typed("bwlimit") && c.Flags.BWLimit.Limits() {
		c.Warn("--bwlimit has no effect: neither disk is on a server or another host; --rate caps a local copy")
	}
	if c.Memory.Typed("yield") && c.Flags.Yield {
		c.Warn("--yield has no effect: neither disk is on a server or another host")
	}
}
