package tenure

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"nbdcpy/transport/internal/driver"
)

const maxTurn = math.MaxInt64 - 1

// Place is where one disk's record may be.
type Place interface {
	fmt.Stringer
	// key is what a record must name to be of this disk.
	key() string
	// load returns nil if there is no record.
	load() ([]byte, error)
	// update durably replaces the record with what change returns, while no other process does.
	update(change func() []byte) error
	roomBytes() int
	// eraser is a command that removes the record.
	eraser() []string
}

// Home is the places of one disk. All are read, and a tenure goes to the first of Stores that takes it.
type Home struct{ Stores, ReadOnly []Place }

// Ledger is the tenures of an endpoint, which may be made of several disks.
type Ledger struct {
	Homes []Home

	mu       sync.Mutex
	unstored string // why the last tenure was not stored
}

// read passes over the record of another disk, which a copy of a file brings along.
func read(p Place) (list []entry, found bool, err error) {
	record, err := p.load()
	if record == nil || err != nil {
		return nil, err != nil, err
	}
	key, list, err := unpack(record)
	if err == nil && key != p.key() {
		return nil, false, nil
	}
	return list, true, err
}

// survey returns all entries, the places that have a record, and the first trouble.
func (l *Ledger) survey() (all []entry, used []Place, trouble string) {
	for _, home := range l.Homes {
		for _, p := range slices.Concat(home.Stores, home.ReadOnly) {
			list, found, err := read(p)
			if errors.Is(err, fs.ErrPermission) && slices.Contains(home.ReadOnly, p) {
				continue // it seldom has a record, and would trouble every disk
			}
			if all = append(all, list...); found {
				used = append(used, p)
			}
			if err != nil && trouble == "" {
				trouble = fmt.Sprintf("cannot read %s: %v", p, driver.Reason(err))
			}
		}
	}
	return all, used, trouble
}

// Custody reads what is remembered now, and creates nothing.
func (l *Ledger) Custody() *driver.Custody {
	l.mu.Lock()
	defer l.mu.Unlock()
	all, used, trouble := l.survey()
	return &driver.Custody{Tenures: tenuresOf(replay(all)), Erase: erasure(used), Trouble: cmp.Or(l.unstored, trouble)}
}

// Record stores a tenure that has passed Check. Custody tells if that has failed.
func (l *Ledger) Record(t driver.Tenure) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The clock orders it against places that this user cannot see.
	e := entry{clipped(t), max(time.Now().UnixMilli(), 0)}
	all, _, _ := l.survey()
	for _, old := range all {
		e.turn = min(max(e.turn, old.turn+1), maxTurn)
	}
	l.unstored = ""
	for _, home := range l.Homes {
		l.unstored = cmp.Or(l.unstored, home.store(e))
	}
}

// store returns its trouble. A malformed record is replaced, since nothing can be had from it.
func (h Home) store(e entry) (trouble string) {
	trouble = "there is no state folder in which to record who writes to the disk"
	for _, p := range h.Stores {
		err := p.update(func() []byte {
			list, _, _ := read(p)
			for _, old := range list {
				e.turn = min(max(e.turn, old.turn+1), maxTurn)
			}
			return pack(p.key(), trim(add(list, e), func(list []entry) bool { return len(pack(p.key(), list)) <= p.roomBytes() }))
		})
		if err == nil {
			return ""
		}
		trouble = fmt.Sprintf("cannot write %s: %v", p, driver.Reason(err))
	}
	return trouble
}

// erasure is one command for all the places.
func erasure(places []Place) []string {
	switch len(places) {
	case 0:
		return nil
	case 1:
		return places[0].eraser()
	}
	var steps, paths []string
	for i, p := range places {
		words := p.eraser()
		last := len(words) - 1
		steps, paths = append(steps, fmt.Sprintf(`%s "${%d}"`, strings.Join(words[:last], " "), i+1)), append(paths, words[last])
	}
	return append([]string{"sh", "-c", strings.Join(steps, " && "), "sh"}, paths...)
}
