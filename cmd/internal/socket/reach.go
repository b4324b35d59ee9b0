package socket

import (
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// Barrier returns the outermost folder on the way to path that o seems unable to enter, or "".
// Access lists count as open, and a user's groups are known only as far as /etc/group has them.
func (o *Owner) Barrier(path string) (folder string) {
	if o.uid == 0 {
		return ""
	}
	member := o.groups()
	resolved, err := filepath.EvalSymlinks(filepath.Dir(path))
	if err != nil {
		resolved = "/"
	}
	for _, dir := range []string{resolved, filepath.Dir(path)} {
		for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
			if !o.enters(dir, member) {
				folder = dir
			}
		}
	}
	return folder
}

func (o *Owner) enters(dir string, member []string) bool {
	var st unix.Stat_t
	if unix.Stat(dir, &st) != nil { // a journal's is yet to be made, for us alone
		return o.uid == os.Geteuid()
	}
	listBytes, _ := unix.Getxattr(dir, "system.posix_acl_access", nil)
	switch mode := os.FileMode(st.Mode); {
	case int(st.Uid) == o.uid:
		return mode&0o100 != 0
	case slices.Contains(member, strconv.Itoa(int(st.Gid))):
		return mode&0o010 != 0
	default:
		return mode&0o001 != 0 || listBytes > 0 && mode&0o010 != 0
	}
}

func (o *Owner) groups() (ids []string) {
	if u, err := user.LookupId(strconv.Itoa(o.uid)); err == nil {
		ids, _ = u.GroupIds() // none is the cautious answer
	}
	return append(ids, strconv.Itoa(o.gid))
}
