package sim

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"nbdcpy/transport"
)

// inode is what a host knows of a destination that is a file, be it opened as such or by a helper.
type inode struct {
	number  int
	helper  bool // its time is known only once the helper has ended
	missing bool // it is yet to be made
	tenures []transport.Tenure
	// writer is the job whose data it has, and guest the one that has served it to a client who wrote.
	writer, guest string
}

var errAbsent = errors.Join(transport.ErrUnusable, fs.ErrNotExist)

// newFile returns a destination file that has no name yet.
func (w *world) newFile(content []byte, helper bool) *disk {
	d := w.diskOf(content)
	w.inodes++
	d.file, d.inode, d.modified = true, &inode{number: w.inodes, helper: helper}, w.now.UnixNano()
	return d
}

// openFile returns what a new generation finds under the destination's name, or nil.
func (p *process) openFile() *disk {
	d := p.disks[dst]
	if !p.deleted {
		return d
	}
	if !p.decision.Writes {
		return nil
	}
	d = p.newFile(nil, d.inode.helper)
	d.inode.missing = true
	return d
}

func (n *inode) identity() transport.Identity {
	return transport.Identity{Basis: transport.ByInode, Host: "sim", Name: fmt.Sprint(n.number)}
}

func (n *inode) custody() *transport.Custody {
	return &transport.Custody{Tenures: slices.Clone(n.tenures)}
}

// describe completes the Info of such a file.
func (n *inode) describe(info *transport.Info) {
	if info.Missing = n.missing; n.helper {
		info.Medium = transport.Export
	}
	if n.missing {
		info.Stamp = transport.Stamp{}
	} else {
		info.Identity, info.Custody = n.identity(), n.custody()
	}
}

// onHost carries out the operations that are about the file, and not its data.
func (e *engine) onHost(g *generation, op transport.Op) (c transport.Completion, done bool) {
	d, named := g.disk, e.disks[dst]
	c = transport.Completion{Side: dst, Tag: op.Tag}
	switch op.Kind {
	case transport.Resize:
		if d.inode.missing {
			e.disks[dst], e.deleted, d.inode.missing = d, false, false
		}
		e.checkWriter(d)
		d.resize(op.Length)
		g.info.Size = op.Length
		return c, true
	case transport.Record:
		if e.process.store == nil {
			e.turns[e.job.ID] = e.now
		}
		d.inode.tenures = append(slices.DeleteFunc(d.inode.tenures, func(t transport.Tenure) bool {
			return t.Owner == op.Tenure.Owner || op.Tenure.Start <= t.Start && t.End <= op.Tenure.End
		}), *op.Tenure)
	case transport.Lock:
		if e.process.store == nil || e.process.request.Vouched {
			e.turns[e.job.ID] = e.now
		}
	case transport.Stat:
	default:
		return c, false
	}
	if d.inode.missing {
		return c, true
	}
	c.Sight = &transport.Sight{Custody: d.inode.custody()}
	if op.Kind == transport.Record || e.deleted {
		named = d
	}
	if op.Kind == transport.Record || !e.deleted {
		c.Sight.Identity = named.inode.identity()
	}
	if op.Kind != transport.Lock {
		if op.Kind == transport.Stat {
			e.looked[dst] = e.accidents
		}
		if c.Stamp = new(named.stamp()); d.inode.helper && e.process.decision.Writes {
			c.Stamp = &transport.Stamp{ID: c.Stamp.ID}
		}
	}
	return c, true
}

// shrunk reports whether a driver would notice that its file was cut short. Other writes make it grow again.
func shrunk(g *generation, op transport.Op) bool {
	end, size := op.Offset+op.Length, int64(len(g.disk.cache))
	changes := op.Kind == transport.Write || op.Kind == transport.Zero
	if size < g.info.Size && (op.Kind == transport.Flush || changes && end == g.info.Size) {
		return true
	}
	if changes && end > size {
		g.disk.resize(end)
	}
	return false
}

func (d *disk) resize(size int64) {
	for _, content := range []*[]byte{&d.cache, &d.durable} {
		kept := (*content)[:min(size, int64(len(*content)))]
		*content = append(slices.Clone(kept), make([]byte, size-int64(len(kept)))...)
	}
	for s := range d.dirty {
		if s*sector >= size {
			delete(d.dirty, s)
		}
	}
}

// checkWriter holds a change to a file against whose data that has.
func (e *engine) checkWriter(d *disk) {
	job, n := e.job.ID, d.inode
	e.require(n.guest == "" || n.guest == job, "job %s writes over a guest's data", job)
	e.require(!e.turns[n.writer].After(e.turns[job]), "job %s writes over a later job's copy", job)
	n.writer, d.modified = job, max(d.modified+1, e.now.UnixNano())
}
