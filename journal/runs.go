package journal

import (
	"slices"
	"sort"
	"sync/atomic"
)

const leafRuns = 128

type run[V comparable] struct {
	Span
	value V
}

// runList is a sorted list of runs, in leaves that clones share until one of
// them writes. Runs that come in order fill their leaves, where a general
// B-tree leaves its nodes half empty; a job can have millions.
type runList[V comparable] struct {
	leaves []*leaf[V] // none is empty, unless it is the only one
	count  int
	epoch  uint64 // leaves of this epoch are this list's alone
	shared bool   // a clone may hold the same slice of leaves
}

type leaf[V comparable] struct {
	epoch uint64
	runs  []run[V]
}

var epochs atomic.Uint64

func newRunList[V comparable]() *runList[V] { return &runList[V]{leaves: []*leaf[V]{{}}} }

func (l *runList[V]) clone() *runList[V] {
	l.epoch, l.shared = epochs.Add(1), true
	return &runList[V]{leaves: l.leaves, count: l.count, epoch: epochs.Add(1), shared: true}
}

// find locates the first run that ends after pos, or else the end of the last leaf.
func (l *runList[V]) find(pos int64) (leaf, index int) {
	leaf = sort.Search(len(l.leaves)-1, func(i int) bool {
		runs := l.leaves[i].runs
		return runs[len(runs)-1].End > pos
	})
	runs := l.leaves[leaf].runs
	return leaf, sort.Search(len(runs), func(i int) bool { return runs[i].End > pos })
}

// last locates the end of the last leaf.
func (l *runList[V]) last() (leaf, index int) {
	return len(l.leaves) - 1, len(l.leaves[len(l.leaves)-1].runs)
}

// edit returns a leaf that may be changed, as may the slice of leaves.
func (l *runList[V]) edit(i int) *leaf[V] {
	if l.shared {
		l.leaves, l.shared = slices.Clone(l.leaves), false
	}
	if old := l.leaves[i]; old.epoch != l.epoch {
		l.leaves[i] = &leaf[V]{l.epoch, slices.Clone(old.runs)}
	}
	return l.leaves[i]
}

func (l *runList[V]) insert(i, index int, r run[V]) {
	target := l.edit(i)
	if len(target.runs) == leafRuns {
		// Runs mostly arrive near the end, and then a split there keeps leaves full.
		cut := max(index, leafRuns/2)
		right := &leaf[V]{l.epoch, append(make([]run[V], 0, leafRuns), target.runs[cut:]...)}
		target.runs = target.runs[:cut]
		l.leaves = slices.Insert(l.leaves, i+1, right)
		if index == cut {
			target, index = right, 0
		}
	}
	target.runs = slices.Insert(target.runs, index, r)
	l.count++
}

func (l *runList[V]) delete(i, index int) {
	target := l.edit(i)
	target.runs = slices.Delete(target.runs, index, index+1)
	if len(target.runs) == 0 && len(l.leaves) > 1 {
		l.leaves = slices.Delete(l.leaves, i, i+1)
	}
	l.count--
}
