package journal

import (
	"github.com/cockroachdb/pebble/v2/vfs"
)

// InMemory returns a folder without a job, of which nothing outlasts the process.
func InMemory() (*Folder, error) { return OnFS(vfs.NewMem(), "") }

// Scratch returns a copy of the folder in memory. Its store must not be open.
func (f *Folder) Scratch() (*Folder, error) {
	memory := vfs.NewMem()
	scratch, err := OnFS(memory, f.dir)
	if err != nil || !f.HasJob() {
		return scratch, err
	}
	if _, err := vfs.Clone(f.fs, memory, f.path(storeName), f.path(storeName)); err != nil {
		return nil, storageFailure(f.dir, err)
	}
	marker, err := memory.Create(f.path(formatName(f.format)), vfs.WriteCategoryUnspecified)
	if err == nil {
		scratch.format, err = f.format, marker.Close()
	}
	return scratch, err
}
