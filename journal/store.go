package journal

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// Store is an open journal. Sync may run on any goroutine; the other methods
// belong to one. After ErrStorage or ErrDamaged, every Append and Sync fails.
type Store struct {
	folder *Folder
	fuse   *fuse
	db     *pebble.DB
	state  *State
	sums   sumPages
	chunks []cachedChunk // of lists, newest last
	// inferred is set while the Course is not stored. The first Append stores it,
	// so a journal that is only read keeps its format.
	inferred bool

	batch *pebble.Batch
	key   []byte
	out   codec
	// Turns are numbered for ever. Those from firstTurn on are not yet in the
	// snapshot of stages.
	firstTurn, nextTurn uint64
	nextNote            uint64

	// Append tells Sync of each batch once Pebble has it.
	commits  atomic.Uint64
	defined  atomic.Bool
	unsynced atomic.Bool
	strict   atomic.Bool // see seal
	reported atomic.Bool // a caller has been told why the fuse blew

	syncing  sync.Mutex // held by Sync and Close
	sealFile vfs.File
	closed   bool
}

type access uint8

const (
	readOnly access = iota
	readWrite
	createNew
)

func openStore(folder *Folder, mode access) (*Store, error) {
	s := &Store{folder: folder, fuse: &fuse{FS: folder.fs}, state: &State{}}
	var err error
	if mode == createNew {
		s.fuse.deferring.Store(true)
		s.openForWriting(mode)
	} else {
		err = s.openExisting(mode)
	}
	if err = s.failure(err); err != nil {
		_ = s.Close() // the first failure is the one to report
		return nil, err
	}
	s.sums = sumPages{db: s.db, dirty: map[int64]*sumPage{}}
	s.batch = s.db.NewBatch()
	s.state.Marks.tracked, s.state.Verdicts.tracked, s.state.Bad.tracked, s.state.Rescued.tracked = true, true, true, true
	return s, nil
}

// openExisting reads and checks the store before anything may write to it:
// opened for writing, Pebble deletes the files that damage has orphaned.
func (s *Store) openExisting(mode access) (err error) {
	if s.db, err = openPebble(s.fuse, s.folder.path(storeName), readOnly); err != nil {
		return err
	}
	if err := s.load(); err != nil {
		return err
	}
	sealed, torn, err := s.folder.checkSeal(s.commits.Load())
	if err != nil || mode == readOnly {
		return err
	}
	if sealed.strict {
		s.strict.Store(true)
	}
	if torn {
		// The torn log, which excuses the lost commits, is about to be deleted.
		if s.writeSeal(seal{}); s.sealFile != nil {
			s.fuse.blow(s.sealFile.Sync())
		}
	}
	s.fuse.blow(s.db.Close())
	s.openForWriting(mode)
	return nil
}

func (s *Store) openForWriting(mode access) {
	var err error
	s.db, err = openPebble(s.fuse, s.folder.path(storeName), mode)
	s.fuse.blow(err)
}

// failure classifies what has blown the fuse, or else err, which came of reading.
func (s *Store) failure(err error) error {
	blown := s.fuse.err()
	if blown != nil {
		s.reported.Store(true)
	}
	switch {
	case blown != nil && !isCorruption(blown):
		return storageFailure(s.folder.dir, blown)
	case blown != nil:
		return damaged(s.folder.dir, blown)
	case errors.Is(err, errUnknownField):
		return fmt.Errorf("%w: %q has an %w", ErrTooNew, s.folder.dir, err)
	case isShortage(err):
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
	if s.fuse.err() != nil || !s.unsynced.Swap(false) {
		return s.failure(nil)
	}
	commits, defined := s.commits.Load(), s.defined.Load()
	// An empty batch would sync nothing.
	s.fuse.blow(s.db.LogData(nil, pebble.Sync))
	if defined && s.fuse.deferring.Swap(false) {
		s.fuse.blow(s.folder.publish(s.fuse.err))
	}
	if at := s.fuse.synced.Load(); at != nil && !s.fuse.deferring.Load() {
		s.writeSeal(seal{commits, *at, s.strict.Load()})
	}
	return s.failure(nil)
}

// Fortify makes the loss of anything synced from now on ErrDamaged, even if it
// looks like a torn tail. That loss is harmless to a copy, but would forget
// what clients wrote. A Course that is Served, or an Own event, has the same effect, so nbdcpy
// itself has no need to call this.
func (s *Store) Fortify() error {
	s.strict.Store(true)
	return s.failure(nil)
}

// Close closes the store, and leaves its folder locked. It does not repeat a
// failure that another method has returned.
func (s *Store) Close() error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	s.fuse.parting.Store(!s.unsynced.Load())
	var err error
	if s.batch != nil {
		err = s.batch.Close()
	}
	if s.db != nil {
		err = errors.Join(err, s.db.Close())
	}
	if s.sealFile != nil {
		err = errors.Join(err, s.sealFile.Close())
	}
	if s.fuse.blow(err); s.reported.Load() {
		return nil
	}
	return s.failure(nil)
}
