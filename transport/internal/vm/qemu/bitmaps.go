package qemu

import (
	"fmt"
	"slices"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/vm/qmp"
)

// Bitmaps are never stored in an image. So they end with QEMU, and cannot miss what is written while it is away.

const granularityBytes = 64 << 10

func (n *node) bitmap(name string) (bitmap, bool) {
	if i := slices.IndexFunc(n.Bitmaps, func(b bitmap) bool { return b.Name == name }); i >= 0 {
		return n.Bitmaps[i], true
	}
	return bitmap{}, false
}

// recorded returns the bitmap of what QEMU has written to a disk since a pass began, or says what is wrong with it.
func (s *session) recorded(d *disk, since int64) (b bitmap, flaw string) {
	switch b, found := d.node.bitmap(s.names.since(since, d)); {
	case !found:
		return b, "its bitmap is gone, as after a restart of QEMU, a snapshot or a change of size"
	case !b.Recording:
		return b, "its bitmap has been disabled"
	case b.Inconsistent:
		return b, "its bitmap is inconsistent"
	case b.Busy:
		return b, "somebody else is using its bitmap"
	default:
		return b, ""
	}
}

// changes is recorded for all who may write to the disk.
func (s *session) changes(d *disk, since int64) (b bitmap, unknown string) {
	if d.Untracked != "" {
		return b, d.Untracked
	}
	return s.recorded(d, since)
}

func (s *session) changed(since int64) (map[string]int64, error) {
	v, err := s.survey()
	if err != nil {
		return nil, err
	}
	bytes := map[string]int64{}
	for _, d := range v.chosen {
		if b, unknown := s.changes(d, since); unknown == "" {
			bytes[d.Name] = min(b.Count, d.Size)
		}
	}
	return bytes, nil
}

// record starts a disk's bitmap for a pass. One that is there is kept: it can only be older, and so has more.
func (s *session) record(d *disk, number int64) error {
	name := s.names.since(number, d)
	if _, found := d.node.bitmap(name); found {
		return nil
	}
	return s.Run("block-dirty-bitmap-add", qmp.Args{"node": d.node.Name, "name": name, "granularity": granularityBytes})
}

// offer puts a copy of a disk's changes on the node that is exported. It must follow record and
// the instant. A write between those and this is then in two passes, and never in none.
func (s *session) offer(d *disk, since int64, exported, name string) error {
	if err := s.Run("block-dirty-bitmap-add", qmp.Args{"node": exported, "name": name, "granularity": granularityBytes, "disabled": true}); err != nil {
		return err
	}
	return s.Run("block-dirty-bitmap-merge", qmp.Args{
		"node": exported, "target": name, "bitmaps": []qmp.Args{{"node": d.node.Name, "name": s.names.since(since, d)}},
	})
}

// dropBitmaps removes those of the job's bitmaps that are unwanted, from any node.
func (s *session) dropBitmaps(g *graph, unwanted func(n *node, name string, pass int64) bool) error {
	for i := range g.nodes {
		n := &g.nodes[i]
		for _, b := range n.Bitmaps {
			if pass, _ := s.names.parse(b.Name); pass == 0 || !unwanted(n, b.Name, pass) {
				continue
			}
			if b.Busy {
				return driver.Markf(driver.ErrBusy, "somebody else is using the bitmap %s", driver.Text(b.Name))
			}
			if err := s.Run("block-dirty-bitmap-remove", qmp.Args{"node": n.Name, "name": b.Name}); err != nil {
				return fmt.Errorf("cannot remove a bitmap: %w", err)
			}
		}
	}
	return nil
}

// dropStrays removes the bitmaps that do not belong to a disk as it is now. If the disk
// became again what it was, they would not cover what has been copied from it meanwhile.
func (s *session) dropStrays(v *survey) error {
	return s.dropBitmaps(v.graph, func(n *node, name string, pass int64) bool {
		return !slices.ContainsFunc(v.chosen, func(d *disk) bool { return d.node.Name == n.Name && s.names.since(pass, d) == name })
	})
}
