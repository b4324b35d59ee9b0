package journal

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// Store is an open journal. Sync may run on any goroutine; the other methods
// belong to one.
type Store struct {
	folder *Folder
	fuse   *fuse
	db     *pebble.DB
	state  *State
	sums   sumPages
	// created is set if this process made the store, so it cannot have been damaged before.
	created bool

	batch *pebble.Batch
	key   []byte
	out   codec
	// Turns are numbered for ever. Those from firstTurn on are not yet in the
	// snapshot of stages.
	firstTurn, nextTurn uint64
	nextNote            uint64

	syncing   sync.Mutex // held by Sync and Close
	published bool       // the folder has its format file
	closed    bool
}

// pebbleLog keeps Pebble off the terminal, and turns what it holds fatal into
// a failure of the store.
type pebbleLog struct{ fuse *fuse }

func (pebbleLog) Infof(string, ...any)  {}
func (pebbleLog) Errorf(string, ...any) {}
func (l pebbleLog) Fatalf(format string, args ...any) {
	l.fuse.blow(fmt.Errorf("%w: %s", pebble.ErrCorruption, fmt.Sprintf(format, args...)))
}

type access uint8

const (
	readOnly access = iota
	readWrite
	createNew
)

func openStore(folder *Folder, mode access) (*Store, error) {
	s := &Store{folder: folder, fuse: &fuse{FS: folder.fs}, state: &State{}, created: mode == createNew, published: mode != createNew}
	if err := s.openPebble(mode); err != nil {
		return nil, s.failure(err)
	}
	s.sums = sumPages{db: s.db, dirty: map[int64]*sumPage{}}
	s.batch = s.db.NewBatch()
	var err error
	if mode != createNew {
		err = s.load()
	}
	if err = s.failure(err); err != nil {
		_ = s.Close() // the first failure is the one to report
		return nil, err
	}
	s.state.Marks.tracked, s.state.Verdicts.tracked, s.state.Bad.tracked = true, true, true
	return s, nil
}

func (s *Store) openPebble(mode access) (err error) {
	defer func() {
		// Pebble asserts some of what it reads from a damaged manifest.
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
	}()
	s.db, err = pebble.Open(s.folder.path(storeName), &pebble.Options{
		FS:                 s.fuse,
		Logger:             pebbleLog{s.fuse},
		FormatMajorVersion: pebble.FormatWALSyncChunks,
		ReadOnly:           mode == readOnly,
		ErrorIfNotExists:   mode != createNew,
		CacheSize:          6 << 20, // memtables are charged to it
		MemTableSize:       2 << 20,
		LBaseMaxBytes:      8 << 20,
		DisableTableStats:  true,
		// A write stall would stop the copy, and never end once the fuse has blown.
		MemTableStopWritesThreshold: 64,
		L0StopWritesThreshold:       1000,
		EventListener: &pebble.EventListener{
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				s.fuse.blow(fmt.Errorf("%w: %w", pebble.ErrCorruption, info.Details))
			},
		},
	})
	return err
}

// failure classifies what has gone wrong with the store, or else err.
func (s *Store) failure(err error) error {
	switch blown := s.fuse.err(); {
	case blown != nil && !errors.Is(blown, pebble.ErrCorruption):
		return storageFailure(s.folder.dir, blown)
	case blown != nil:
		return damaged(s.folder.dir, blown)
	case err != nil && s.created:
		return storageFailure(s.folder.dir, err)
	case err != nil:
		return damaged(s.folder.dir, err)
	}
	return nil
}

// State returns the fold of all that was appended, synced or not. It is the
// caller's own copy.
func (s *Store) State() *State { return s.state.Clone() }

// Sync makes durable all that was appended before the call.
func (s *Store) Sync() error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	if s.closed {
		return storageFailure(s.folder.dir, pebble.ErrClosed)
	}
	// An empty batch would sync nothing.
	if err := s.failure(s.db.LogData(nil, pebble.Sync)); err != nil || s.published {
		return err
	}
	if err := s.folder.publish(); err != nil {
		s.fuse.blow(err)
		return s.failure(nil)
	}
	s.published = true
	return nil
}

// Fortify makes damage in the middle of a new store's log detectable. Pebble
// takes it for a torn tail in its first log file, which is harmless to a copy
// but would forget what clients wrote.
func (s *Store) Fortify() error {
	_, err := s.db.AsyncFlush()
	return s.failure(err)
}

// Close closes the store, and leaves its folder locked.
func (s *Store) Close() error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	return s.failure(errors.Join(s.batch.Close(), s.db.Close()))
}
