package transport

// queue is first in, first out, and allocates only to grow.
type queue[T any] struct {
	items []T
	head  int
}

// all returns the items, oldest first, until the next push or pop.
func (q *queue[T]) all() []T { return q.items[q.head:] }

func (q *queue[T]) len() int { return len(q.items) - q.head }

func (q *queue[T]) push(item T) {
	if len(q.items) == cap(q.items) && q.head >= q.len() {
		q.items, q.head = q.items[:copy(q.items, q.all())], 0
	}
	q.items = append(q.items, item)
}

func (q *queue[T]) pop() T {
	q.head++
	return q.items[q.head-1]
}

// pool keeps objects for reuse, the most recently used first.
type pool[T any] struct{ spare []*T }

func (p *pool[T]) get(fresh func() *T) *T {
	if len(p.spare) == 0 {
		return fresh()
	}
	item := p.spare[len(p.spare)-1]
	p.spare = p.spare[:len(p.spare)-1]
	return item
}

func (p *pool[T]) put(item *T) { p.spare = append(p.spare, item) }

// extentList gathers the answer to Allocation or Dirty.
type extentList struct {
	list []Extent
	left int64 // bytes asked about and not yet described
}

func (l *extentList) reset(length int64) { l.list, l.left = l.list[:0], length }

// add appends a run, as far as it was asked about and there is room.
func (l *extentList) add(length int64, empty bool) {
	length = min(length, l.left)
	switch n := len(l.list); {
	case length <= 0:
		return
	case n > 0 && l.list[n-1].Empty == empty:
		l.list[n-1].Length += length
	case n == maxExtents:
		length = l.left
	default:
		l.list = append(l.list, Extent{Length: length, Empty: empty})
	}
	l.left -= length
}
