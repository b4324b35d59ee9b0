package recovery

import (
	"cmp"
	"errors"
	"io/fs"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"

	"nbdcpy/journal"
)

// Options say where a job is kept.
type Options struct {
	// Dir is the journal's folder. Without one the job is in memory, which suits a comparison of two disks.
	Dir string
	// Create makes the folder if need be.
	Create bool
	// Scratch is for dry runs: the passes work on a copy in memory, while the folder stays locked.
	Scratch bool
	Roster  Roster
	// Unshared has the permission bits that the user's new files never get. A
	// journal whose files have them was not written by that user alone.
	Unshared fs.FileMode
}

// Job is a journal's folder that this process holds, with the job that it has or is to have.
// It has one pass at a time. Different jobs share nothing, so each may have a goroutine of its own.
type Job struct {
	options Options
	folder  *journal.Folder
	real    *journal.Folder // of which folder is a copy, if any
	locked  bool            // there is a folder on disk, and so nobody else has it
	store   *journal.Store  // from Load until a pass has ended
	state   *journal.State
	// distrust is why the journal's commands must not be run. It is judged before this process has touched a file.
	distrust error
}

// Open takes a job's folder, or fails with journal.ErrBusy.
func Open(options Options) (*Job, error) {
	if journal.IsMember(options.Dir) { // the group's bitmaps would not know of its passes
		return nil, refuse("%q holds the job of one disk of a VM: name the folder above it", options.Dir)
	}
	return open(options)
}

func open(options Options) (*Job, error) {
	j := &Job{options: options}
	var err error
	switch _, absent := os.Lstat(options.Dir); {
	case options.Dir == "":
		j.folder, err = journal.InMemory()
	case options.Scratch && options.Create && errors.Is(absent, fs.ErrNotExist):
		j.folder, err = journal.OnFS(vfs.NewMem(), options.Dir)
	default:
		j.locked = true
		if j.folder, err = journal.Acquire(options.Dir, options.Create); err == nil && options.Scratch {
			j.real = j.folder
			if j.folder, err = j.real.Scratch(); err != nil {
				err = errors.Join(err, j.real.Close())
			}
		}
	}
	if err != nil {
		return nil, err
	}
	return j, nil
}

// Dir is the journal's folder.
func (j *Job) Dir() string { return j.folder.Dir() }

// Exists reports whether the folder holds a job, readable or not.
func (j *Job) Exists() bool { return j.folder.HasJob() }

// Load reads the job that the folder holds. The store stays the job's, and is open until the next pass has ended.
func (j *Job) Load() (_ *journal.Store, err error) {
	if j.store != nil {
		return j.store, nil
	}
	if j.state == nil {
		j.distrust = distrust(j.Dir(), j.options.Unshared)
	}
	if j.store, err = j.folder.Open(); err == nil {
		j.state = j.store.State()
	}
	return j.store, err
}

// State is the job as Load has found it or the last pass has left it, and nil before either.
func (j *Job) State() *journal.State { return j.state }

// Distrust says why someone else could have put a command or a path into the journal, or returns nil.
func (j *Job) Distrust() error { return j.distrust }

func (j *Job) unload() error {
	store := j.store
	if j.store = nil; store == nil {
		return nil
	}
	return store.Close()
}

// Close lets go of the job.
func (j *Job) Close() error { return errors.Join(j.unload(), cmp.Or(j.real, j.folder).Close()) }

// Remove is Close, and deletes the journal, unless the job has only a copy of it.
func (j *Job) Remove() error {
	if j.options.Scratch {
		return j.Close()
	}
	return errors.Join(j.unload(), j.folder.Remove())
}
