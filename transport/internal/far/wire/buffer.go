package wire

import (
	"math/bits"
	"sync"
)

const (
	smallestClass = 12 // 4 KiB
	// slackBytes lets a header, or zstd's overhead, share a class with its payload.
	slackBytes = 4096
)

var pools [21 - smallestClass]sync.Pool

func classOf(size int) int {
	return max(bits.Len(uint(max(size-slackBytes, 1)-1)), smallestClass) - smallestClass
}

// Buffer returns stale bytes, at most a payload and its header. Go starts large
// objects on a page, which is what direct I/O needs.
func Buffer(size int) []byte {
	if size == 0 {
		return nil
	}
	class := classOf(size)
	if b, ok := pools[class].Get().(*[]byte); ok {
		return (*b)[:size]
	}
	return make([]byte, size, 1<<(class+smallestClass)+slackBytes)
}

// Recycle takes back what Buffer has given.
func Recycle(b []byte) {
	if cap(b) > 0 {
		pools[classOf(cap(b))].Put(&b)
	}
}
