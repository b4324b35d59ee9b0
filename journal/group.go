package journal

import (
	"slices"
	"time"
)

// maxGroupNotes bounds a group's own history, which is written anew with each change.
const maxGroupNotes = 128

// Group is the record of a VM's disks that are copied together. Each has an ordinary job.
type Group struct {
	// ID names all that the group makes in the VM.
	ID      string
	Created time.Time
	// Dir and Options are as in Job.
	Dir     string
	Options map[string]string
	// Disks has the Words and Name of the VM, and of the pattern that the destinations were made from.
	Disks   [2]Disk
	Members []Member
	// Adopts, NoClobber and MeantRaw say how a member's job is to treat the destination that it finds.
	Adopts, NoClobber, MeantRaw bool

	// Asked is set from a request for a pass until that has succeeded.
	Asked bool
	// Verifying is set from a request to verify a finished group until all its jobs have been.
	Verifying bool
	// Begun is the number of the last pass that may have been begun in the VM, and Complete
	// that of the last one which every job has finished. Both are 0 until there is one.
	Begun, Complete int64
	// Standing is set while the VM may hold the instant of pass Begun.
	Standing bool
	// Completed is when pass Complete was.
	Completed time.Time
	Move      Move

	// Error is what has ended the last request, if that has failed.
	Error   string
	History []Note // oldest first
}

// Member is one disk of a Group.
type Member struct {
	Name string
	// File and Size are what the VM said of it last.
	File string
	Size int64
	// Destination has its Words and Name.
	Destination Disk
	// Before is the pass that its job was in when the group's was begun, or 0 if it had no job.
	Before uint32
}

// Move is a request to end with the guest off.
type Move struct {
	Asked bool
	// Pressed is set from before the guest is asked to shut down, until the VM is
	// again as it was. Off is when it was first seen to be off.
	Pressed, Off time.Time
	// Done says that pass Complete has the disks as the guest left them.
	Done bool
}

// Clone returns a record that can be changed without changing g, but for its Options and Words.
func (g *Group) Clone() *Group {
	c := *g
	c.Members, c.History = slices.Clone(g.Members), slices.Clip(g.History)
	return &c
}

// Remark adds a note to the history.
func (g *Group) Remark(note Note) {
	g.History = append(g.History[max(0, len(g.History)+1-maxGroupNotes):], note.clipped())
}

func (c *codec) group(g *Group) {
	c.fields(
		func(c *codec) { c.strings(&g.ID, &g.Dir); c.time(&g.Created); c.options(&g.Options) },
		func(c *codec) { c.disk(&g.Disks[0]); c.disk(&g.Disks[1]) },
		func(c *codec) { list(c, &g.Members, (*codec).member) },
		func(c *codec) { c.bools(&g.Adopts, &g.NoClobber, &g.MeantRaw) },
		func(c *codec) {
			c.bools(&g.Asked, &g.Verifying, &g.Standing)
			c.int64s(&g.Begun, &g.Complete)
			c.time(&g.Completed)
		},
		func(c *codec) { c.bools(&g.Move.Asked, &g.Move.Done); c.time(&g.Move.Pressed); c.time(&g.Move.Off) },
		func(c *codec) { c.strings(&g.Error) },
		func(c *codec) { list(c, &g.History, (*codec).note) },
	)
	c.require(g.ID != "" && len(g.Members) > 0 && 0 <= g.Complete && g.Complete <= g.Begun)
}

func (c *codec) member(m *Member) {
	c.strings(&m.Name, &m.File)
	c.int64s(&m.Size)
	c.disk(&m.Destination)
	fixed(c, &m.Before, 4)
}

func list[T any](c *codec, items *[]T, move func(*codec, *T)) {
	if n := c.count(len(*items)); c.reading && n > 0 {
		*items = make([]T, n)
	}
	for i := range *items {
		move(c, &(*items)[i])
	}
}
