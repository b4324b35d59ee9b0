package scheduler

import (
	"nbdcpy/scheduler/internal/block"
	"nbdcpy/scheduler/internal/extents"
	"nbdcpy/scheduler/internal/flow"
	"nbdcpy/scheduler/internal/link"
	"nbdcpy/scheduler/internal/salvage"
	"nbdcpy/scheduler/internal/table"
)

// side is the parts that a source or a destination has to itself.
type side struct {
	link.Link
	flow    flow.Flow
	extents extents.Map
	salvage salvage.Salvage
	queue   *table.Queue
	query   query
	// passed is the scrutiny that a generation has had, if it took the place of another.
	passed  Scrutiny
	filters []*extents.List // what they leave out counts as a hole
}

// query is what a plan asks a side about its blocks.
type query uint8

const (
	noQuery query = iota
	holeQuery
	bitmapQuery
)

// asked reports whether the side's server is to be asked.
func (s *side) asked() bool {
	return s.query == bitmapQuery || s.query == holeQuery && (s.Info.CanExtents || !s.Met)
}

// mapped reports whether the side has a map, from its server or from lists.
func (s *side) mapped() bool { return s.Needed && (s.asked() || len(s.filters) > 0) }

// lookup is extents.Map.Lookup, for which a side without a map is all data.
func (s *side) lookup(n int64) (data block.Mask, end int64, known bool) {
	data, end, known = s.extents.Lookup(n)
	return data, end, known || !s.mapped()
}

// backlog is the weight of the requests that the side has yet to answer, issued or not.
func (s *side) backlog() int64 { return s.flow.InFlight + s.queue.Queued() }

// hasRoom reports whether another block may join them.
func (s *side) hasRoom() bool { return s.Ready() && s.backlog() < s.flow.Window() }
