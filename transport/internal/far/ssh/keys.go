package ssh

import (
	"bufio"
	"context"
	"io"
	"slices"
	"strings"
	"time"

	"nbdcpy/transport/internal/driver"
)

// untouchedKeyTypes returns the types of keys that the user's configuration allows
// for this host, but for those in hardware. ssh's own way to take some out would
// start from its defaults, and so allow what the user has forbidden.
func (c *Client) untouchedKeyTypes(ctx context.Context) (string, error) {
	p, err := c.start(ctx, quiet, []string{"-G"})
	if err != nil {
		return "", err
	}
	defer p.stop()
	defer context.AfterFunc(ctx, p.stop)()
	_ = p.out.SetReadDeadline(time.Now().Add(p.patience)) // on a closed pipe, the read fails too
	var types []string
	for lines := bufio.NewScanner(io.LimitReader(p.out, maxNoiseBytes)); lines.Scan(); {
		// OpenSSH 8.5 renamed it, and still takes the old name.
		if name, value, _ := strings.Cut(lines.Text(), " "); name == "pubkeyacceptedalgorithms" || name == "pubkeyacceptedkeytypes" {
			types = slices.DeleteFunc(strings.Split(value, ","), func(t string) bool { return strings.Contains(t, "sk-") })
		}
	}
	if len(types) == 0 {
		return "", driver.Markf(ErrDenied, "ssh names no type of key for %s that needs no touch", c.Host)
	}
	return strings.Join(types, ","), nil
}
