package units

import (
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
)

// Bytes writes a size in powers of 1024.
func Bytes(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Elapsed writes a duration in its two largest units.
func Elapsed(d time.Duration) string {
	s := int64(d.Seconds())
	switch {
	case d < 10*time.Second:
		return fmt.Sprintf("%.1fs", max(d.Seconds(), 0))
	case d < time.Minute:
		return fmt.Sprintf("%ds", s)
	case d < time.Hour:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case d < 48*time.Hour:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	}
	return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
}

// Count writes a number of things, such as "1 client" or "2 clients".
func Count(n int64, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}
