package status

import (
	"bytes"
	"strings"
	"sync/atomic"

	"nbdcpy/journal"
)

// cells is the resolution at which a disk is pictured, before it is fitted to a screen.
const cells = 256

// What a cell can show. One that covers several kinds shows the last of them
// here, so a cell looks confirmed only if all of it is.
const (
	cellZero      = '0'
	cellConfirmed = '#'
	cellPending   = '.'
	cellInflight  = '>'
	cellBad       = 'X'

	byUrgency = "0#.>X"
)

func urgent(a, b byte) byte {
	if strings.IndexByte(byUrgency, a) > strings.IndexByte(byUrgency, b) {
		return a
	}
	return b
}

// grid spreads a job's blocks over the cells. Its products fit: a job has under 2^50 blocks.
type grid struct{ blocks int64 }

// cover returns the cells that some blocks touch.
func (g grid) cover(blocks journal.Span) (first, end int64) {
	if g.blocks == 0 {
		return 0, 0
	}
	return min(blocks.Start*cells/g.blocks, cells), min((blocks.End*cells+g.blocks-1)/g.blocks, cells)
}

// DataMap knows roughly which parts of a job hold data rather than zeroes,
// which a State does not. It is safe for concurrent use.
type DataMap struct {
	job  journal.Job
	grid grid
	data [cells]atomic.Bool
}

// NewDataMap returns the map of a job that has copied nothing.
func NewDataMap(job journal.Job) *DataMap { return &DataMap{job: job, grid: grid{job.Blocks().End}} }

// ReadDataMap finds a job's data by its checksums, with at most one seek a cell.
func ReadDataMap(store *journal.Store) (*DataMap, error) {
	m := NewDataMap(store.State().Job)
	for from := int64(0); from < m.grid.blocks; {
		block, _, err := store.NextSum(from)
		if err != nil || block >= m.grid.blocks {
			return m, err
		}
		end := m.mark(journal.Span{Start: block, End: block + 1})
		from = max(block+1, end*m.grid.blocks/cells)
	}
	return m, nil
}

// Wrote notes that data went to an offset of the destination.
func (m *DataMap) Wrote(offset int64) {
	block := m.job.BlockAt(max(offset-m.job.Disks[1].Offset, 0))
	m.mark(journal.Span{Start: block, End: block + 1})
}

func (m *DataMap) mark(blocks journal.Span) (end int64) {
	first, end := m.grid.cover(blocks)
	for cell := first; cell < end; cell++ {
		m.data[cell].Store(true)
	}
	return end
}

// picture draws a job in cells characters, or in none if it has no size.
func picture(state *journal.State, data *DataMap) string {
	job := &state.Job
	if job.Length == 0 || job.Unbounded {
		return ""
	}
	g := grid{job.Blocks().End}
	row := bytes.Repeat([]byte{cellZero}, cells)
	for cell := range row {
		// A map made for another size, before a sync grew the job, tells nothing.
		if data == nil || data.grid != g || data.data[cell].Load() {
			row[cell] = cellConfirmed
		}
	}
	paint := func(blocks journal.Span, kind byte) {
		first, end := g.cover(blocks)
		for cell := first; blocks.Len() > 0 && cell < end; cell++ {
			row[cell] = urgent(row[cell], kind)
		}
	}
	var next int64
	for blocks, mark := range state.Marks.All() {
		paint(journal.Span{Start: next, End: blocks.Start}, cellPending)
		switch next = blocks.End; {
		case mark.Content == journal.Uncertain:
			paint(blocks, cellInflight)
		case !state.Confirmed(mark):
			paint(blocks, cellPending)
		case !mark.Content.HasSum():
			paint(blocks, cellConfirmed)
		}
	}
	paint(journal.Span{Start: next, End: g.blocks}, cellPending)
	paintBad := func(span journal.Span) {
		paint(journal.Span{Start: job.BlockAt(span.Start), End: job.BlockAt(span.End-1) + 1}, cellBad)
	}
	for bad := range badRanges(state) {
		paintBad(bad.span())
	}
	for _, span := range state.DamagedRanges() {
		paintBad(span)
	}
	return string(row)
}

// fit narrows a picture to a number of columns.
func fit(picture string, columns int) []byte {
	row := make([]byte, min(columns, len(picture)))
	for i := range len(picture) {
		column := i * len(row) / len(picture)
		row[column] = urgent(row[column], picture[i])
	}
	return row
}
