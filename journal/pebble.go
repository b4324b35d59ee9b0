package journal

import (
	"errors"
	"fmt"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs/atomicfs"
)

// pebbleFormat is part of the journal's format: scanLog reads its logs.
const pebbleFormat = pebble.FormatWALSyncChunks

func openPebble(f *fuse, dir string, mode access) (db *pebble.DB, err error) {
	defer contain(&err)
	if mode == createNew {
		if err := presetFormat(f, dir); err != nil {
			return nil, err
		}
	}
	options := &pebble.Options{
		FS:                 f,
		Logger:             pebbleLog{f},
		Merger:             commitsMerger,
		FormatMajorVersion: pebbleFormat,
		ReadOnly:           mode == readOnly,
		ErrorIfNotExists:   mode != createNew,
		CacheSize:          6 << 20, // memtables are charged to it
		MemTableSize:       2 << 20,
		LBaseMaxBytes:      8 << 20,
		MaxOpenFiles:       74, // the least that Pebble heeds; the copy needs descriptors too
		DisableTableStats:  true,
		// This bounds memory, and cannot hang: behind the fuse, a flush always ends.
		MemTableStopWritesThreshold: 4,
		// A stall for a compaction would never end once the fuse has blown.
		L0StopWritesThreshold: math.MaxInt32,
		EventListener: &pebble.EventListener{
			BackgroundError: f.blow,
			DataCorruption:  func(info pebble.DataCorruptionInfo) { f.blow(corruption(info.Details)) },
		},
	}
	options.Experimental.FileCacheShards = 1
	// The gate starts out taken: Open would wait for any compaction that it began.
	gate := &compactionGate{fuse: f, taken: true}
	options.Experimental.CompactionScheduler = gate
	if db, err = pebble.Open(dir, options); err == nil {
		gate.Done()
	}
	return db, err
}

// presetFormat starts a store at its final format. Pebble would start at its
// oldest, write the first log in that, and climb one marker file at a time.
func presetFormat(f *fuse, dir string) error {
	if err := f.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	marker, _, err := atomicfs.LocateMarker(f, dir, "format-version")
	if err != nil {
		return err
	}
	return errors.Join(marker.Move(pebbleFormat.String()), marker.Close())
}

// contain, deferred, turns a panic into an error. Pebble asserts some of what
// it reads from damaged files.
func contain(err *error) {
	if r := recover(); r != nil {
		*err = corruption(fmt.Errorf("%v", r))
	}
}

// pebbleLog keeps Pebble off the terminal, and turns what it holds fatal into
// a failure of the store.
type pebbleLog struct{ fuse *fuse }

func (pebbleLog) Infof(string, ...any)  {}
func (pebbleLog) Errorf(string, ...any) {}
func (l pebbleLog) Fatalf(format string, args ...any) {
	// Pebble's %+v would add a stack trace.
	for i, arg := range args {
		if err, ok := arg.(error); ok {
			args[i] = err.Error()
		}
	}
	l.fuse.blow(corruption(fmt.Errorf(format, args...)))
}
