package wrapper

import (
	"context"
	"io"
	"slices"
	"sync"
)

const maxCachedChunks = 16

// Cache keeps the latest chunks of a source, for goroutines that each want much less than a Proof has to read.
type Cache struct {
	ctx    context.Context
	source Source

	mu     sync.Mutex
	chunks []*cachedChunk // the one that was used last comes last
}

type cachedChunk struct {
	start int64
	load  func() ([]byte, error)
}

// Cache reads the source until ctx ends.
func (s Source) Cache(ctx context.Context) *Cache { return &Cache{ctx: ctx, source: s} }

// Has reports whether an offset lies within the source. A nil Cache has none.
func (c *Cache) Has(offset int64) bool { return c != nil && 0 <= offset && offset < c.source.Size }

// From returns the bytes from such an offset to the end of its chunk. The caller must not change them.
func (c *Cache) From(offset int64) ([]byte, error) {
	chunk := c.find(offset &^ (chunkBytes - 1))
	data, err := chunk.load()
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.chunks = slices.DeleteFunc(c.chunks, func(other *cachedChunk) bool { return other == chunk })
		return nil, err
	}
	return data[offset-chunk.start:], nil
}

// ReadAt implements io.ReaderAt.
func (c *Cache) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) && err == nil {
		if !c.Has(offset + int64(n)) {
			return n, io.EOF
		}
		var data []byte
		data, err = c.From(offset + int64(n))
		n += copy(p[n:], data)
	}
	return n, err
}

func (c *Cache) find(start int64) (chunk *cachedChunk) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.chunks, func(other *cachedChunk) bool { return other.start == start }); i >= 0 {
		chunk = c.chunks[i]
		c.chunks = slices.Delete(c.chunks, i, i+1)
	} else {
		chunk = &cachedChunk{start, sync.OnceValues(func() ([]byte, error) {
			data := make([]byte, min(chunkBytes, c.source.Size-start))
			_, err := c.source.ReaderAt(c.ctx).ReadAt(data, start)
			return data, err
		})}
	}
	if len(c.chunks) == maxCachedChunks {
		c.chunks = slices.Delete(c.chunks, 0, 1)
	}
	c.chunks = append(c.chunks, chunk)
	return chunk
}
