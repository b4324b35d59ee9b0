package image

import (
	"context"
	"net/http"
	"strings"
	"time"

	"nbdcpy/transport/internal/driver"
)

// The nodes behind a load balancer may each have an ETag of their own for one file. So the pinned
// version is asked for maxTries times, and maxBalancedTries once it has come back after another.
const (
	maxTries         = 16
	maxBalancedTries = 128
)

// openExpected is openOrigin for a process's first generation. It looks for the node whose version the job has had.
func openExpected(g *driver.Generation, address string, timeout time.Duration) (*origin, error) {
	first, err := openOrigin(g, address, timeout)
	if err != nil {
		return nil, err
	}
	want, got := g.Side.Unwrapping.Expected, first.stamp()
	if got.ID == want.ID || got.Size != want.Size || got.Modified != want.Modified || !strings.Contains(want.ID, "+") {
		return first, nil
	}
	for range maxTries {
		other, err := openOrigin(g, address, timeout)
		if err != nil {
			break
		} else if other.stamp() == want {
			other.balanced.Store(true)
			return other, nil
		}
		other.client.CloseIdleConnections()
	}
	return first, nil
}

// askNodes is a GET that is repeated while the reply may be that of another node. The last reply can be of any version.
func (o *origin) askNodes(ctx context.Context, address, bytes string) (*http.Response, error) {
	reply, err := ask(ctx, &o.client, http.MethodGet, address, bytes)
	for tries := 1; err == nil && o.ofAnotherNode(reply) && o.gone.Err() == nil; tries++ {
		if tries >= maxBalancedTries || tries >= maxTries && !o.balanced.Load() {
			break
		}
		_ = reply.Body.Close()
		if reply, err = ask(ctx, &o.fresh, http.MethodGet, address, bytes); err == nil && hasFile(reply) && o.admits(reply) {
			o.balanced.Store(true)
		}
	}
	return reply, err
}

func (o *origin) ofAnotherNode(reply *http.Response) bool {
	return hasFile(reply) && !redirected(reply) && !o.admits(reply) && o.differsOnlyInTag(versionOf(reply))
}
