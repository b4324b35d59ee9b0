package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sort"

	"github.com/cockroachdb/pebble/v2"
	"github.com/zeebo/xxh3"
)

// List names a set of byte ranges that the journal holds. They count from the
// start of the source disk. The zero List is none.
type List struct {
	ID  uint32
	Sum Sum // of the ranges
	// End is the largest end that its file had, and Line where.
	End, Line int64
	// Taken is when it was given, in nanoseconds since 1970.
	Taken int64
	// Scope is kept until a pass has begun with the list.
	Scope Scope
}

// Scope is the part of the source that a list describes, in use or not. It is zero
// for a list that does not say, and so stands for the whole disk.
type Scope struct {
	Bytes Span
	// Gaps counts the bytes within that lie between several maps.
	Gaps int64
	// OfFileSystem says that the bounds are those of file systems.
	OfFileSystem bool
}

// Lists are those that one pass goes by.
type Lists struct {
	// Changed has all that may differ from the pass before.
	Changed List
	// Used has all that matters. The rest of the source counts as zero.
	Used List
}

// UnusedListID returns an ID from which on no list is named.
func (c *Course) UnusedListID() uint32 {
	return 1 + max(c.Lists.Changed.ID, c.Lists.Used.ID, c.SyncLists.Changed.ID, c.SyncLists.Used.ID)
}

func (c *Course) namesList(id uint32) bool {
	return id == c.Lists.Changed.ID || id == c.Lists.Used.ID || id == c.SyncLists.Changed.ID || id == c.SyncLists.Used.ID
}

const (
	chunkRanges     = 512
	maxCachedChunks = 8
)

// ListWriter turns ascending ranges into the events that store them.
type ListWriter struct {
	// List is whole after Close.
	List  List
	Emit  func(Event)
	chunk []Span
}

// Add appends a range, which must not start before the end of the last.
func (w *ListWriter) Add(bytes Span) {
	switch last := len(w.chunk) - 1; {
	case bytes.Len() <= 0:
		return
	case last >= 0 && w.chunk[last].End == bytes.Start:
		w.chunk[last].End = bytes.End
		return
	case len(w.chunk) == chunkRanges:
		w.Close()
	}
	w.chunk = append(w.chunk, bytes)
}

// Close emits what is left.
func (w *ListWriter) Close() {
	for _, bytes := range w.chunk {
		w.List.Sum = chain(w.List.Sum, bytes)
	}
	if len(w.chunk) > 0 {
		w.Emit(Event{Kind: Enlist, Chunk: &Chunk{List: w.List.ID, Ranges: w.chunk}})
	}
	w.chunk = nil
}

// Chunk is some neighbouring ranges of a list.
type Chunk struct {
	List   uint32
	Ranges []Span
}

func chain(sum Sum, bytes Span) Sum {
	var buf [32]byte
	for i, word := range [...]uint64{sum.Hi, sum.Lo, uint64(bytes.Start), uint64(bytes.End)} {
		binary.BigEndian.PutUint64(buf[8*i:], word)
	}
	return Sum(xxh3.Hash128(buf[:]))
}

func listKey(id uint32, end int64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32([]byte{keyLists}, id), uint64(end))
}

func (c *codec) ranges(ranges *[]Span) {
	if n := c.count(len(*ranges)); c.reading {
		*ranges = make([]Span, n)
	}
	c.require(0 < len(*ranges) && len(*ranges) <= chunkRanges)
	for i := range *ranges {
		c.span(&(*ranges)[i])
		c.require((*ranges)[i].Len() > 0 && (i == 0 || (*ranges)[i-1].End < (*ranges)[i].Start))
	}
}

func (s *Store) writeChunk(chunk *Chunk) {
	if s.out.ranges(&chunk.Ranges); len(chunk.Ranges) > 0 {
		s.key = listKey(chunk.List, chunk.Ranges[len(chunk.Ranges)-1].End)
	}
	s.emit()
	s.chunks = nil
}

// pruneLists deletes the stored lists that the course does not name.
func (s *Store) pruneLists() (err error) {
	defer contain(&err)
	it, err := s.db.NewIter(nil)
	if err != nil {
		return err
	}
	for id := uint32(0); id < math.MaxUint32 && it.SeekGE(listKey(id, 0)) && len(it.Key()) == len(listKey(0, 0)); id++ {
		if id = binary.BigEndian.Uint32(it.Key()[1:]); !s.state.Course.namesList(id) {
			s.fuse.blow(s.batch.DeleteRange(listKey(id, 0), listKey(id, -1), nil))
		}
	}
	s.chunks = nil
	return it.Close()
}

// cachedChunk has the ranges of a list that end after from, up to the last of these. Without any, the list has ended.
type cachedChunk struct {
	Chunk
	from int64
}

func (c *cachedChunk) answers(id uint32, from int64) bool {
	return c.List == id && c.from <= from && (len(c.Ranges) == 0 || from < c.Ranges[len(c.Ranges)-1].End)
}

// NextListed returns a list's first range that ends after from. If there is none,
// the result starts and ends at math.MaxInt64.
func (s *Store) NextListed(list List, from int64) (Span, error) {
	at := len(s.chunks) - 1
	for at >= 0 && !s.chunks[at].answers(list.ID, from) {
		at--
	}
	if at < 0 {
		chunk, err := s.readChunk(list.ID, from)
		if err != nil {
			return Span{}, s.failure(err)
		}
		s.chunks = append(s.chunks[max(0, len(s.chunks)+1-maxCachedChunks):], chunk)
		at = len(s.chunks) - 1
	}
	ranges := s.chunks[at].Ranges
	if len(ranges) == 0 {
		return Span{math.MaxInt64, math.MaxInt64}, nil
	}
	return ranges[sort.Search(len(ranges), func(i int) bool { return ranges[i].End > from })], nil
}

func (s *Store) readChunk(id uint32, from int64) (chunk cachedChunk, err error) {
	defer contain(&err)
	chunk = cachedChunk{Chunk{List: id}, from}
	it, err := s.db.NewIter(&pebble.IterOptions{UpperBound: listKey(id, -1)})
	if err != nil {
		return chunk, err
	}
	if from < math.MaxInt64 && it.SeekGE(listKey(id, max(from, 0)+1)) {
		c := reader(it.Value())
		if c.ranges(&chunk.Ranges); !c.exhausted() || string(it.Key()) != string(listKey(id, chunk.Ranges[len(chunk.Ranges)-1].End)) {
			err = corruption(fmt.Errorf("malformed ranges under key %x", it.Key()))
		} else {
			chunk.from = min(from, chunk.Ranges[0].Start)
		}
	}
	return chunk, errors.Join(err, it.Close())
}

// CheckList reads a whole list, and fails unless it is as it was written. A range
// that went missing would otherwise pass for one that needs no copying.
func (s *Store) CheckList(list List) error {
	var sum Sum
	for from := int64(0); list.ID != 0; {
		bytes, err := s.NextListed(list, from)
		if err != nil {
			return err
		}
		if bytes.Len() == 0 {
			break
		}
		sum, from = chain(sum, bytes), bytes.End
	}
	if sum != list.Sum {
		return s.failure(errors.New("a list of ranges is not whole"))
	}
	return nil
}
