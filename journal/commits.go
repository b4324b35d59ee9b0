package journal

import (
	"errors"
	"io"

	"github.com/cockroachdb/pebble/v2"
)

// commits counts the batches that changed the snapshot. Each merges in a count
// of one and its own number, so the two differ if a batch has gone missing
// before the last. Pebble itself replays later logs over a missing log, or over
// a manifest that damage has cut short, without complaint.
type commits struct{ count, last uint64 }

var commitsMerger = &pebble.Merger{
	Name: "nbdcpy.commits",
	Merge: func(_, value []byte) (pebble.ValueMerger, error) {
		total := new(commits)
		return total, total.MergeNewer(value)
	},
}

func (c *codec) commits(n *commits) {
	fixed(c, &n.count, 8)
	fixed(c, &n.last, 8)
}

func (n *commits) MergeNewer(value []byte) error {
	var other commits
	c := reader(value)
	if c.commits(&other); !c.exhausted() {
		return corruption(errors.New("malformed count of commits"))
	}
	n.count, n.last = n.count+other.count, max(n.last, other.last)
	return nil
}

func (n *commits) MergeOlder(value []byte) error { return n.MergeNewer(value) }

func (n *commits) Finish(bool) ([]byte, io.Closer, error) {
	var c codec
	c.commits(n)
	return c.buf, nil, nil
}
