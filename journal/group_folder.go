package journal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"path/filepath"
	"regexp"
	"strconv"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// groupFormat is far above that of any job, so an nbdcpy that knows no groups finds the folder too new.
const groupFormat = 1001

// The names that a group's folder has in place of a store.
const (
	groupName    = "nbdcpy.group"
	groupDraft   = "nbdcpy.group.new"
	memberPrefix = "disk-"
)

var memberName = regexp.MustCompile(`^` + memberPrefix + `\d+$`)

// IsGroup reports whether the folder dir holds a group, readable or not.
func IsGroup(dir string) bool {
	f := &Folder{fs: vfs.Default, dir: dir}
	return f.findFormat() == nil && f.HasGroup()
}

// IsMember reports whether dir is the folder of one of a group's jobs.
func IsMember(dir string) bool {
	dir, err := filepath.EvalSymlinks(dir)
	return err == nil && memberName.MatchString(filepath.Base(dir)) && IsGroup(filepath.Dir(dir))
}

// MemberDir returns the folder of the job of a group's member, by its index.
func MemberDir(dir string, member int) string {
	return filepath.Join(dir, memberPrefix+strconv.Itoa(member))
}

// HasGroup reports whether what the folder holds is a group.
func (f *Folder) HasGroup() bool { return f.format == groupFormat }

func (f *Folder) notAJob() error {
	return fmt.Errorf("%w: %q holds the jobs of a VM's disks", ErrForeign, f.dir)
}

// ReadGroup returns the folder's group.
func (f *Folder) ReadGroup() (*Group, error) {
	if !f.HasGroup() {
		return nil, noJob(f.dir, nil)
	}
	file, err := f.fs.Open(f.path(groupName))
	if err != nil {
		return nil, damaged(f.dir, err)
	}
	stored, err := io.ReadAll(file)
	if err = cmp.Or(err, file.Close()); err != nil {
		return nil, damaged(f.dir, err)
	}
	if len(stored) < crc32.Size || binary.BigEndian.Uint32(stored) != crc32.ChecksumIEEE(stored[crc32.Size:]) {
		return nil, damaged(f.dir, errors.New("the group's record fails its checksum"))
	}
	c, g := reader(stored[crc32.Size:]), new(Group)
	switch c.group(g); {
	case c.tooNew:
		return nil, fmt.Errorf("%w: the group in %q has an %w", ErrTooNew, f.dir, errUnknownField)
	case !c.exhausted():
		return nil, damaged(f.dir, errors.New("the group's record is malformed"))
	}
	return g, nil
}

// WriteGroup replaces the folder's group, durably and in one step. The folder must not hold a job.
func (f *Folder) WriteGroup(g *Group) error {
	if f.HasJob() && !f.HasGroup() {
		return fmt.Errorf("%w: %q holds the job of a single disk", ErrForeign, f.dir)
	}
	c := codec{buf: make([]byte, crc32.Size)}
	if c.group(g.Clone()); c.bad { // the codec stores to what it writes
		panic("journal: a group's record is malformed")
	}
	binary.BigEndian.PutUint32(c.buf, crc32.ChecksumIEEE(c.buf[crc32.Size:]))
	err := f.replace(groupName, groupDraft, c.buf)
	if err == nil && !f.HasGroup() {
		_ = f.syncDir(f.fs.PathDir(f.fs.PathJoin(f.dir))) // as in publish
		err = f.markAs(groupFormat)
	}
	if err != nil {
		return storageFailure(f.dir, err)
	}
	return nil
}

func (f *Folder) replace(name, draft string, content []byte) error {
	file, err := f.fs.Create(f.path(draft), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = cmp.Or(err, syncAndClose(file, nil)); err != nil {
		return err
	}
	if err := f.fs.Rename(f.path(draft), f.path(name)); err != nil {
		return err
	}
	return f.syncDir(f.dir)
}

// RemoveMembers deletes the journals of a group's jobs, none of which may be held.
func (f *Folder) RemoveMembers() error {
	names, err := f.fs.List(f.dir)
	if err != nil {
		return storageFailure(f.dir, err)
	}
	for _, name := range names {
		if !memberName.MatchString(name) || !f.is(name, fs.ModeDir) {
			continue
		}
		member, err := Acquire(f.path(name), true)
		if err == nil {
			err = member.Remove()
		}
		if err != nil && !errors.Is(err, ErrForeign) {
			return err
		}
	}
	return nil
}

// InspectGroup is Inspect for a group. look may Inspect the members' jobs.
func InspectGroup(dir string, look func(*Group) error) error {
	return inspectFolder(dir, func(f *Folder) error {
		g, err := f.ReadGroup()
		if err != nil {
			return err
		}
		return look(g)
	})
}
