package file

import (
	"math"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// directMinBytes is the smallest write worth a trip of its own to the disk.
	// Smaller ones gather in the page cache until the next flush.
	directMinBytes = 128 << 10
	// maxWrittenSpans bounds pageCache.written, which then grows coarser.
	maxWrittenSpans = 4096
)

var pageBytes = int64(os.Getpagesize())

// pageCache leaves the page cache about as it was found. What is cached is read
// and written there. What is not goes around it, or else through it and out again.
type pageCache struct {
	bypassed    bool // the cache is the storage, as on tmpfs
	visible     bool // mincore tells the truth about this file
	directFails bool

	mu      sync.Mutex
	written []span // cached by our writes, and to be evicted once clean
}

// attach looks at a file that was just opened, and reports whether O_DIRECT can help.
func (c *pageCache) attach(fds descriptors, device bool) bool {
	var fs unix.Statfs_t
	if !device && unix.Fstatfs(fds.control, &fs) == nil && (fs.Type == unix.TMPFS_MAGIC || fs.Type == unix.RAMFS_MAGIC) {
		c.bypassed = true
		return false
	}
	// Read-ahead would cache pages that no op accounts for.
	_ = unix.Fadvise(fds.buffered, 0, 0, unix.FADV_RANDOM)
	// To one who may not write the file, even pages past its end look cached.
	const beyond = math.MaxInt64 / 2
	cached, _ := residentPages(fds.buffered, span{beyond, beyond + 1})
	c.visible = cached == 0
	return true
}

// route chooses the descriptor for a transfer, and reports whether that will
// bring pages into the cache.
func (c *pageCache) route(fds descriptors, buf []byte, offset int64, writing bool) (fd int, fillsCache bool) {
	if c.bypassed {
		return fds.buffered, false
	}
	length := int64(len(buf))
	cached, pages := c.resident(fds.buffered, span{offset, offset + length})
	direct := fds.direct >= 0 && !c.directFails && (offset|length|int64(uintptr(unsafe.Pointer(unsafe.SliceData(buf)))))%pageBytes == 0
	if writing {
		// A direct write under cached pages would race with their write-back.
		direct = direct && cached == 0 && length >= directMinBytes
	} else {
		direct = direct && cached < pages
	}
	if direct {
		return fds.direct, false
	}
	return fds.buffered, cached*2 <= pages
}

// resident counts the pages of s, and those known to be cached.
func (c *pageCache) resident(fd int, s span) (cached, pages int) {
	if !c.visible {
		return 0, 1
	}
	return residentPages(fd, s)
}

func residentPages(fd int, s span) (cached, pages int) {
	var vector [256]byte
	s = s.wholePages()
	pages = int((s.end - s.start) / pageBytes)
	mapping, err := unix.MmapPtr(fd, s.start, nil, uintptr(s.end-s.start), unix.PROT_NONE, unix.MAP_SHARED)
	if err != nil {
		return 0, pages
	}
	for first := 0; first < pages; first += len(vector) {
		n := min(pages-first, len(vector))
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(mapping)+uintptr(first)*uintptr(pageBytes),
			uintptr(n)*uintptr(pageBytes), uintptr(unsafe.Pointer(&vector))); errno != 0 {
			break
		}
		for _, state := range vector[:n] {
			cached += int(state & 1)
		}
	}
	_ = unix.MunmapPtr(mapping, uintptr(s.end-s.start))
	return cached, pages
}

func (s span) wholePages() span { return s.widen(pageBytes) }

// widen rounds s outward to multiples of block, a power of two.
func (s span) widen(block int64) span {
	return span{s.start &^ (block - 1), (s.end + block - 1) &^ (block - 1)}
}

func (c *pageCache) noteWritten(s span) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := len(c.written); n == maxWrittenSpans || n > 0 && c.written[n-1].end == s.start {
		last := &c.written[n-1]
		*last = span{min(last.start, s.start), max(last.end, s.end)}
		return
	}
	c.written = append(c.written, s)
}

// takeWritten returns what to evict after a flush that starts now, or nil.
func (c *pageCache) takeWritten() []span {
	c.mu.Lock()
	defer c.mu.Unlock()
	written := c.written
	c.written = nil
	return written
}

// evict drops clean pages. The kernel keeps those that are dirty or in use.
func (c *pageCache) evict(fd int, spans ...span) {
	for _, s := range spans {
		s = s.wholePages()
		_ = unix.Fadvise(fd, s.start, s.end-s.start, unix.FADV_DONTNEED)
	}
}

// distrust drops the whole file after a failed flush. A page that could not be
// stored stays cached as a clean one, and would pass for what the disk holds.
func (c *pageCache) distrust(fd int) { _ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) }
