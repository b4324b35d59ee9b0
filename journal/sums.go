package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

const (
	pageBlocks     = 256
	noPage         = math.MaxInt64 / pageBlocks
	maxCachedPages = 8
)

// sumPage holds the checksums of pageBlocks neighbouring blocks.
type sumPage [pageBlocks]Sum

// sumPage moves the checksums that are not zero, each after its index.
func (c *codec) sumPage(p *sumPage) {
	for i := 0; !c.reading && i < pageBlocks; i++ {
		if p[i] != (Sum{}) {
			fixed(c, &i, 1)
			c.sum(&p[i])
		}
	}
	for c.reading && !c.bad && len(c.buf) > 0 {
		var i uint8
		fixed(c, &i, 1)
		c.sum(&p[i])
	}
}

// sumPages reads and changes checksums a page at a time.
type sumPages struct {
	db    *pebble.DB
	dirty map[int64]*sumPage // changed by the batch being built
	cache []seekResult       // of stored pages, newest last
}

// seekResult says that number is the first stored page from from on.
type seekResult struct {
	from, number int64
	page         *sumPage
}

// seek returns the first stored page from a number on, or noPage.
func (p *sumPages) seek(from int64) (_ seekResult, err error) {
	for _, r := range p.cache {
		if r.from <= from && from <= r.number {
			return r, nil
		}
	}
	defer contain(&err)
	r := seekResult{from: from, number: noPage}
	it, err := p.db.NewIter(&pebble.IterOptions{UpperBound: []byte{keyLists}})
	if err != nil {
		return r, err
	}
	if it.SeekGE(numbered(nil, keySums, uint64(from))) {
		c := reader(it.Value())
		r.page = new(sumPage)
		c.sumPage(r.page)
		if key := it.Key(); len(key) == 9 && key[0] == keySums && binary.BigEndian.Uint64(key[1:]) < noPage && c.exhausted() {
			r.number = int64(binary.BigEndian.Uint64(key[1:]))
		} else {
			err = corruption(fmt.Errorf("malformed checksums under key %x", key))
		}
	}
	if err := errors.Join(err, it.Close()); err != nil {
		return r, err
	}
	p.cache = append(p.cache[max(0, len(p.cache)+1-maxCachedPages):], r)
	return r, nil
}

// edit returns a page that will be written with the batch.
func (p *sumPages) edit(number int64) (*sumPage, error) {
	if page := p.dirty[number]; page != nil {
		return page, nil
	}
	stored, err := p.seek(number)
	if err != nil {
		return nil, err
	}
	page := new(sumPage)
	if stored.number == number {
		*page = *stored.page
	}
	p.dirty[number] = page
	return page, nil
}

func (p *sumPages) put(first int64, sums []Sum) error {
	for len(sums) > 0 {
		page, err := p.edit(first / pageBlocks)
		if err != nil {
			return err
		}
		n := copy(page[first%pageBlocks:], sums)
		first, sums = first+int64(n), sums[n:]
	}
	return nil
}

func (p *sumPages) retire(blocks Span) error {
	for from := blocks.Start / pageBlocks; ; {
		stored, err := p.seek(from)
		if err != nil {
			return err
		}
		if stored.number*pageBlocks >= blocks.End {
			break
		}
		if _, err := p.edit(stored.number); err != nil {
			return err
		}
		from = stored.number + 1
	}
	for number, page := range p.dirty {
		if first := number * pageBlocks; blocks.Overlaps(Span{first, first + pageBlocks}) {
			clear(page[max(blocks.Start-first, 0):min(blocks.End-first, pageBlocks)])
		}
	}
	return nil
}

func (s *Store) writeSums() {
	if len(s.sums.dirty) == 0 {
		return
	}
	for _, number := range slices.Sorted(maps.Keys(s.sums.dirty)) {
		s.out.sumPage(s.sums.dirty[number])
		s.setNumbered(keySums, uint64(number))
	}
	clear(s.sums.dirty)
	s.sums.cache = nil
}

// NextSum returns the first block from from on that has a checksum, or
// math.MaxInt64 if there is none. Summed blocks before it are zero.
func (s *Store) NextSum(from int64) (int64, Sum, error) {
	for {
		stored, err := s.sums.seek(from / pageBlocks)
		if err != nil {
			return 0, Sum{}, s.failure(err)
		}
		if stored.number == noPage {
			return math.MaxInt64, Sum{}, nil
		}
		first := stored.number * pageBlocks
		for i := max(from-first, 0); i < pageBlocks; i++ {
			if stored.page[i] != (Sum{}) {
				return first + i, stored.page[i], nil
			}
		}
		from = first + pageBlocks
	}
}
