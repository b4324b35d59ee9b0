package driver

// Queue is first in, first out, and allocates only to grow.
type Queue[T any] struct {
	items []T
	head  int
}

// All returns the items, oldest first, until the next Push or Pop.
func (q *Queue[T]) All() []T { return q.items[q.head:] }

func (q *Queue[T]) Len() int { return len(q.items) - q.head }

func (q *Queue[T]) Push(item T) {
	if len(q.items) == cap(q.items) && q.head >= q.Len() {
		q.items, q.head = q.items[:copy(q.items, q.All())], 0
	}
	q.items = append(q.items, item)
}

func (q *Queue[T]) Pop() T {
	q.head++
	return q.items[q.head-1]
}

// Pool keeps objects for reuse, the most recently used first.
type Pool[T any] struct{ spare []*T }

func (p *Pool[T]) Get(fresh func() *T) *T {
	if len(p.spare) == 0 {
		return fresh()
	}
	item := p.spare[len(p.spare)-1]
	p.spare = p.spare[:len(p.spare)-1]
	return item
}

func (p *Pool[T]) Put(item *T) { p.spare = append(p.spare, item) }

// MaxExtents bounds Completion.Extents.
const MaxExtents = 16384

// ExtentList gathers the answer to Allocation or Dirty.
type ExtentList struct {
	List []Extent
	Left int64 // bytes asked about and not yet described
}

func (l *ExtentList) Reset(length int64) { l.List, l.Left = l.List[:0], length }

// Add appends a run, as far as it was asked about and there is room.
func (l *ExtentList) Add(length int64, empty bool) {
	length = min(length, l.Left)
	switch n := len(l.List); {
	case length <= 0:
		return
	case n > 0 && l.List[n-1].Empty == empty:
		l.List[n-1].Length += length
	case n == MaxExtents:
		length = l.Left
	default:
		l.List = append(l.List, Extent{Length: length, Empty: empty})
	}
	l.Left -= length
}
