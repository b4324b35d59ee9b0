package testbed

import "fmt"

// BlockPolicy makes nbdkit announce block sizes, and fail requests that break them.
func BlockPolicy(minimum, maximum int) []string {
	return []string{"--filter=blocksize-policy", "blocksize-error-policy=error", fmt.Sprint("blocksize-minimum=", minimum),
		fmt.Sprint("blocksize-preferred=", max(minimum, 4096)), fmt.Sprint("blocksize-maximum=", maximum)}
}

// RescueMap is a ddrescue map in which only the given ranges are unreadable.
func RescueMap(size int64, bad ...[2]int64) string {
	text, at := "0x0 +\n", int64(0)
	for _, r := range bad {
		text += fmt.Sprintf("%#x %#x +\n%#x %#x -\n", at, r[0]-at, r[0], r[1])
		at = r[0] + r[1]
	}
	return text + fmt.Sprintf("%#x %#x +\n", at, size-at)
}
