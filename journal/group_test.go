package journal

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func testGroup(begun int64) *Group {
	return &Group{
		ID: "id", Created: time.Unix(1, 2), Dir: "/d", Options: map[string]string{"k": "v"}, Disks: testJob(1).Disks,
		Members: []Member{{Name: "vda", File: "/\xff", Size: 3, Destination: Disk{Words: []string{"w"}, Name: "W"}, Before: 4}},
		Adopts:  true, MeantRaw: true, Asked: true, Begun: begun, Complete: 1, Standing: true, Completed: time.Unix(5, 6),
		Move:  Move{Asked: true, Pressed: time.Unix(7, 8), Off: time.Unix(9, 10)},
		Error: "e", History: []Note{{Time: time.Unix(11, 12), Topic: "t", Text: "x"}},
	}
}

func writtenGroup(t *testing.T) (*Folder, string) {
	folder, err := Acquire(filepath.Join(t.TempDir(), "job"), true)
	must(t, err)
	t.Cleanup(func() { _ = folder.Close() })
	must(t, folder.WriteGroup(testGroup(2)))
	return folder, filepath.Join(folder.Dir(), "nbdcpy.group")
}

func TestAGroupsRecordKeepsItsFormat(t *testing.T) {
	folder, path := writtenGroup(t)
	stored, err := os.ReadFile(path)
	must(t, err)
	if got, want := fmt.Sprintf("%d %08x", len(stored), crc32.ChecksumIEEE(stored[4:])), "281 786dc2be"; got != want {
		t.Errorf("its length and checksum are %s, want %s", got, want)
	}
	if got, err := folder.ReadGroup(); err != nil || !reflect.DeepEqual(got, testGroup(2)) {
		t.Errorf("read %+v, %v", got, err)
	}
}

func TestAnyDamageToAGroupsRecordIsFound(t *testing.T) {
	folder, path := writtenGroup(t)
	stored, err := os.ReadFile(path)
	must(t, err)
	for i := range stored {
		stored[i] ^= 1
		for _, content := range [][]byte{stored, stored[:i]} {
			must(t, os.WriteFile(path, content, 0o600))
			_, err := folder.ReadGroup()
			wantError(t, err, ErrDamaged)
		}
		stored[i] ^= 1
	}
}

func TestAGroupIsNeverTakenForAJob(t *testing.T) {
	folder, _ := writtenGroup(t)
	_, err := folder.Open()
	wantError(t, err, ErrForeign)
	_, err = folder.Create()
	wantError(t, err, ErrForeign)
	// This is all that a version without groups goes by.
	if _, err := os.Stat(filepath.Join(folder.Dir(), "nbdcpy.format-1001")); err != nil {
		t.Errorf("the folder does not look too new: %v", err)
	}
}

func TestRemovingAGroupRemovesItsJobs(t *testing.T) {
	folder, _ := writtenGroup(t)
	member, err := Acquire(MemberDir(folder.Dir(), 0), true)
	must(t, err)
	store, err := member.Create()
	must(t, err)
	must(t, errors.Join(store.Append(define(1)), store.Sync(), store.Close(), member.Close(), folder.Remove()))
	_, err = os.Stat(folder.Dir())
	wantError(t, err, os.ErrNotExist)
}

func TestAPowerCutLeavesAGroupsOldRecordOrItsNewOne(t *testing.T) {
	memory := vfs.NewCrashableMem()
	var written int64
	check := func() {
		for seed := range 8 {
			folder, err := OnFS(memory.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 50 * (seed % 3), RNG: seeded(seed)}), memDir)
			must(t, err)
			if g, err := folder.ReadGroup(); err == nil && g.Begun < written || err != nil && (written > 0 || !errors.Is(err, ErrNoJob)) {
				t.Fatalf("after record %d there is %+v, %v", written, g, err)
			}
		}
	}
	folder, err := OnFS(errorfs.Wrap(memory, errorfs.InjectorFunc(func(errorfs.Op) error { check(); return nil })), memDir)
	must(t, err)
	for written < 3 {
		must(t, folder.WriteGroup(testGroup(written+1)))
		written++
		check()
	}
}
