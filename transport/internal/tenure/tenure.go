// Package tenure is a host's memory of who has written to its disks. A [Ledger]
// keeps it in each disk's [Place]s, none of which is trusted when it is read.
package tenure

import (
	"cmp"
	"slices"
	"strings"
	"syscall"

	"nbdcpy/transport/internal/driver"
)

// The bounds of what is remembered of one disk.
const (
	maxTenures     = 256
	maxListBytes   = 64 << 10
	maxNameBytes   = 256 // of Owner, Host and Label
	maxFolderBytes = 1024
)

// entry is a tenure with its turn among those of the disk, in whichever places.
type entry struct {
	driver.Tenure
	turn int64
}

// Check returns the error of a Record that names no possible tenure.
func Check(t *driver.Tenure) error {
	if t == nil || t.Start < 0 || t.End < t.Start || t.Number < 0 {
		return driver.Markf(syscall.EINVAL, "a tenure needs a range and a number")
	}
	return nil
}

// clipped has texts within their bounds, and a Host and Label that are safe to show.
func clipped(t driver.Tenure) driver.Tenure {
	clip := func(s string, most int) string { return s[:min(len(s), most)] }
	shown := func(s string) string { return strings.ToValidUTF8(clip(driver.Printable(s), maxNameBytes), "") }
	t.Owner, t.Folder = clip(t.Owner, maxNameBytes), clip(t.Folder, maxFolderBytes)
	t.Host, t.Label = shown(t.Host), shown(t.Label)
	return t
}

// add puts e last, in place of its owner's entries and of those that it covers.
func add(list []entry, e entry) []entry {
	return append(slices.DeleteFunc(list, func(old entry) bool {
		return old.Owner == e.Owner || e.Start <= old.Start && old.End <= e.End
	}), e)
}

// replay gives what is left of entries from several places, had they come to one.
func replay(all []entry) (list []entry) {
	slices.SortStableFunc(all, func(a, b entry) int { return cmp.Compare(a.turn, b.turn) })
	for _, e := range all {
		list = add(list, e)
	}
	return trim(list, func([]entry) bool { return true })
}

// trim drops entries until the list is within the bounds and fits: the lowest
// numbers first, those with clients after all others, and never the last.
func trim(list []entry, fits func([]entry) bool) []entry {
	for len(list) > 1 && (len(list) > maxTenures || len(appendEntries(nil, list)) > maxListBytes || !fits(list)) {
		least := 0
		for i, e := range list[:len(list)-1] {
			if l := list[least]; l.Clients && !e.Clients || l.Clients == e.Clients && e.Number < l.Number {
				least = i
			}
		}
		list = slices.Delete(list, least, least+1)
	}
	return list
}

func tenuresOf(list []entry) (tenures []driver.Tenure) {
	for _, e := range list {
		tenures = append(tenures, e.Tenure)
	}
	return tenures
}
