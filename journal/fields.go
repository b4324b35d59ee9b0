package journal

import (
	"errors"
	"slices"
)

// errUnknownField marks a record that a later nbdcpy has added to.
var errUnknownField = errors.New("unknown field")

// fields moves a record that can grow: each field has its number (1 byte, from
// 1 up) and its length in front, and one whose bytes are all zero is left out.
// A journal that does not use a later field therefore opens in an nbdcpy that
// lacks it, and one that does is too new. Numbers are never reused.
func (c *codec) fields(moves ...func(*codec)) {
	if c.reading {
		c.readFields(moves)
		return
	}
	for i, move := range moves {
		var field codec
		move(&field)
		c.require(!field.bad)
		if slices.ContainsFunc(field.buf, func(b byte) bool { return b != 0 }) {
			c.buf = append(c.buf, byte(i+1))
			c.count(len(field.buf))
			c.buf = append(c.buf, field.buf...)
		}
	}
}

func (c *codec) readFields(moves []func(*codec)) {
	for last := 0; len(c.buf) > 0 && !c.bad; {
		var number int
		fixed(c, &number, 1)
		field := reader(c.take(c.count(0)))
		if c.require(number > last); c.bad {
			return
		}
		if last = number; number > len(moves) {
			c.tooNew = true
			continue
		}
		moves[number-1](&field)
		c.require(field.exhausted())
	}
}

// course starts with its kind and stage, so the record is never empty.
func (c *codec) course(k *Course) {
	fixed(c, &k.Kind, 1)
	fixed(c, &k.Stage, 1)
	c.tooNew = c.tooNew || k.Kind > Served || k.Stage > Copied
	c.fields(
		func(c *codec) { c.time(&k.Completed) },
		func(c *codec) { c.order(&k.Sync) },
		func(c *codec) { c.order(&k.Check) },
		func(c *codec) { c.bools(&k.ThenVerify) },
		func(c *codec) { c.bools(&k.AllowChanges) },
		func(c *codec) { c.stamp(&k.Stamps[0]) },
		func(c *codec) { c.stamp(&k.Stamps[1]) },
		func(c *codec) { c.bools(&k.Used) },
		func(c *codec) { c.bools(&k.FillBad, &k.Cleared, &k.FlushFailed) },
		func(c *codec) { fixed(c, &k.Depth, 1) },
		func(c *codec) { fixed(c, &k.Obstacle, 1) },
		func(c *codec) { c.bools(&k.Adopts); c.int64s(&k.Inherited) },
		func(c *codec) { c.lists(&k.Lists) },
		func(c *codec) { c.lists(&k.SyncLists) },
		func(c *codec) { c.hash(&k.Hash) },
		func(c *codec) { c.int64s(&k.Turn); c.bools(&k.Unsealed) },
		func(c *codec) { c.scopes(&k.Lists); c.scopes(&k.SyncLists) },
		func(c *codec) { c.bools(&k.Provisional) },
	)
}

func (c *codec) order(o *Order) {
	c.bools(&o.Asked, &o.Compare, &o.Repair)
	c.strings(&o.Bitmap, &o.Dir)
	for i := range o.Disks {
		c.strings(&o.Disks[i].Name)
		c.words(&o.Disks[i].Words)
	}
}

func (c *codec) stamp(s *Stamp) {
	c.strings(&s.ID)
	c.int64s(&s.Size, &s.Modified)
}

func (c *codec) lists(lists *Lists) {
	for _, l := range [...]*List{&lists.Changed, &lists.Used} {
		fixed(c, &l.ID, 4)
		c.sum(&l.Sum)
		c.int64s(&l.End, &l.Line, &l.Taken)
	}
}

func (c *codec) scopes(lists *Lists) {
	for _, s := range [...]*Scope{&lists.Changed.Scope, &lists.Used.Scope} {
		c.int64s(&s.Bytes.Start, &s.Bytes.End, &s.Gaps)
		c.bools(&s.OfFileSystem)
	}
}

func (c *codec) hash(h *Hash) {
	c.strings(&h.Algorithm, &h.State, &h.Sum)
	c.int64s(&h.BlockSize, &h.Next)
}
