package journal

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
)

func jobIn(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "j")
	_, done := createIn(t, dir, 4)
	done()
	return dir
}

func touch(t *testing.T, path ...string) {
	must(t, os.WriteFile(filepath.Join(path...), []byte("mine"), 0o600))
}

// tree lists what is under dir: names alone, or with all that a write would change.
func tree(t *testing.T, dir string, detailed bool) (lines []string) {
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if line := path[len(dir):]; detailed && err == nil {
			lines = append(lines, fmt.Sprint(line, info.Size(), info.Mode(), info.ModTime()))
		} else if line != "" {
			lines = append(lines, line)
		}
		return err
	}))
	return lines
}

func lookAt(dir string) error { return Inspect(dir, func(*Store) error { return nil }) }

func acquire(t *testing.T, dir string, create bool) *Folder {
	folder, err := Acquire(dir, create)
	must(t, err)
	t.Cleanup(func() { _ = folder.Close() })
	return folder
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	dir := jobIn(t)
	must(t, os.Rename(filepath.Join(dir, "nbdcpy.format-2"), filepath.Join(dir, "nbdcpy.format-3")))
	before := tree(t, dir, true)
	wantError(t, lookAt(dir), ErrTooNew)
	_, err := acquire(t, dir, false).Open()
	if wantError(t, err, ErrTooNew); !slices.Equal(before, tree(t, dir, true)) {
		t.Error("the folder changed")
	}
}

func TestAForeignFolderIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	touch(t, dir, "000001.log")
	touch(t, dir, "nbdcpy.format-01")
	before := tree(t, dir, true)
	for _, path := range []string{dir, filepath.Join(dir, "000001.log")} {
		_, err := Acquire(path, true)
		wantError(t, err, ErrForeign)
		_, err = Acquire(path, false)
		wantError(t, err, ErrNoJob)
		wantError(t, lookAt(path), ErrNoJob)
	}
	if !slices.Equal(before, tree(t, dir, true)) {
		t.Error("the folder changed")
	}
}

func TestAFolderThatNeverHeldAJobLeavesNoTrace(t *testing.T) {
	parent := t.TempDir()
	folder := acquire(t, filepath.Join(parent, "j"), true)
	info, err := os.Stat(folder.Dir())
	if must(t, err); info.Mode().Perm() != 0o700 {
		t.Errorf("the folder has mode %v", info.Mode())
	}
	s, err := folder.Create()
	must(t, err)
	must(t, s.Close())
	if must(t, folder.Close()); len(tree(t, parent, false)) > 0 {
		t.Errorf("left %q", tree(t, parent, false))
	}
}

func TestRemoveDeletesAllOfAJob(t *testing.T) {
	dir := jobIn(t)
	t.Chdir(dir) // a socket's path is short
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: ControlSocket})
	must(t, err)
	listener.SetUnlinkOnClose(false)
	must(t, listener.Close())
	touch(t, dir, DetachedLog)
	must(t, acquire(t, dir, false).Remove())
	_, err = os.Stat(dir)
	wantError(t, err, fs.ErrNotExist)
}

func TestRemoveSparesOtherFiles(t *testing.T) {
	dir := jobIn(t)
	want := []string{"/000001.log", "/" + ControlSocket, "/" + storeName, "/" + storeName + "/notes.log"}
	for _, name := range slices.Delete(slices.Clone(want), 2, 3) {
		touch(t, dir, name)
	}
	if must(t, acquire(t, dir, false).Remove()); !slices.Equal(tree(t, dir, false), want) {
		t.Errorf("left %q, want %q", tree(t, dir, false), want)
	}
}

func TestALinkInPlaceOfTheStoreIsNotFollowed(t *testing.T) {
	dir, other := jobIn(t), t.TempDir()
	touch(t, other, "000001.log")
	must(t, os.RemoveAll(filepath.Join(dir, storeName)))
	must(t, os.Symlink(other, filepath.Join(dir, storeName)))
	folder := acquire(t, dir, false)
	_, err := folder.Create()
	wantError(t, err, ErrForeign)
	if must(t, folder.Remove()); len(tree(t, other, false)) != 1 {
		t.Error("a file behind the link was deleted")
	}
}

func TestAFolderHasOneOwner(t *testing.T) {
	dir := jobIn(t)
	first := acquire(t, dir, false)
	for _, create := range []bool{false, true} {
		_, err := Acquire(dir, create)
		wantError(t, err, ErrBusy)
	}
	wantError(t, lookAt(dir), ErrBusy)
	if must(t, first.Close()); Owned(dir) {
		t.Error("a closed folder is still owned")
	}
	second := acquire(t, dir, false)
	wantError(t, first.Remove(), ErrBusy)
	s, err := second.Open()
	must(t, err)
	must(t, s.Close())
}

func TestReadersShareAndDelayAnOwnerWithoutFailingIt(t *testing.T) {
	dir := jobIn(t)
	acquired := make(chan error, 1)
	must(t, Inspect(dir, func(*Store) error {
		must(t, lookAt(dir))
		go func() {
			folder, err := Acquire(dir, false)
			if err == nil {
				err = folder.Close()
			}
			acquired <- err
		}()
		for !Owned(dir) && len(acquired) == 0 {
			runtime.Gosched()
		}
		wantError(t, lookAt(dir), ErrBusy) // so readers cannot starve the owner
		if len(acquired) > 0 {
			t.Error("the owner did not wait for the reader")
		}
		return nil
	}))
	must(t, <-acquired)
}

func TestInspectChangesNothing(t *testing.T) {
	dir := jobIn(t)
	for range 2 { // the second time without a lock file, as in a restored copy
		before := tree(t, dir, true)
		must(t, Inspect(dir, func(s *Store) error {
			wantError(t, s.Append(define(9)), ErrStorage)
			return nil
		}))
		if after := tree(t, dir, true); !slices.Equal(before, after) {
			t.Fatalf("before: %q\nafter: %q", before, after)
		}
		must(t, os.RemoveAll(filepath.Join(dir, lockName)))
	}
}
