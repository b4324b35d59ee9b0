package rangelist

import (
	"bufio"
	"container/heap"
	"encoding/binary"
	"fmt"
)

// cursor stands at one span of a run.
type cursor struct {
	span
	r    *bufio.Reader
	left int64 // spans after this one
}

func (c *cursor) advance() error {
	var record [2]uint64
	for i := range record {
		var err error
		if record[i], err = binary.ReadUvarint(c.r); err != nil {
			return fmt.Errorf("reading the sorted list back: %w", err)
		}
	}
	c.start = c.end + int64(record[0])
	c.end = c.start + int64(record[1])
	c.left--
	return nil
}

// byStart is a heap of cursors.
type byStart []*cursor

func (h byStart) Len() int           { return len(h) }
func (h byStart) Less(i, j int) bool { return h[i].start < h[j].start }
func (h byStart) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *byStart) Push(c any)        { *h = append(*h, c.(*cursor)) }

func (h *byStart) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// merge calls do for the union of runs. There is at least one, and none is empty.
func merge(cursors byStart, do func(start, end int64) error) error {
	for _, c := range cursors {
		if err := c.advance(); err != nil {
			return err
		}
	}
	heap.Init(&cursors)
	current := cursors[0].span
	for len(cursors) > 0 {
		first := cursors[0]
		if first.start <= current.end {
			current.end = max(current.end, first.end)
		} else if err := do(current.start, current.end); err != nil {
			return err
		} else {
			current = first.span
		}
		if first.left == 0 {
			heap.Pop(&cursors)
			continue
		}
		if err := first.advance(); err != nil {
			return err
		}
		heap.Fix(&cursors, 0)
	}
	return do(current.start, current.end)
}
