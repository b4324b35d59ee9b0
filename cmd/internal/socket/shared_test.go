package socket

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
)

func TestAnOwnerIsNamedOrNumbered(t *testing.T) {
	// This getent stands for a directory service.
	bin := t.TempDir()
	script := "#!/bin/sh\ncase $1:$3 in passwd:remote|passwd:+0) echo x:x:7001:1;; group:team) echo team:x:7002:;; *) exit 2;; esac\n"
	if err := os.WriteFile(filepath.Join(bin, "getent"), []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", bin)
	for text, want := range map[string][2]int{"root": {0, unchanged}, "root:root": {0, 0}, "64055:108": {64055, 108}, ":0": {unchanged, 0}, "remote:team": {7001, 7002}} {
		if o, err := ParseOwner(text); err != nil || [2]int{o.uid, o.gid} != want {
			t.Errorf("%s: %+v, %v", text, o, err)
		}
	}
	for _, text := range []string{"", ":", "root:", "team", "root:remote", "root:0:0", "-1", "+0", "4294967295", "4294967296"} {
		if _, err := ParseOwner(text); err == nil {
			t.Errorf("%q is taken", text)
		}
	}
}

func TestASharedSocketFollowsOurOwnLinksAndLeavesNothingBehind(t *testing.T) {
	owner, err := ParseOwner(":" + strconv.Itoa(os.Getgid()))
	if err != nil {
		t.Fatal(err)
	}
	dir, links := t.TempDir(), t.TempDir()
	for name, target := range map[string]string{"absolute": dir, "relative": "../" + filepath.Base(links) + "/absolute", "loop": "loop"} {
		if err := os.Symlink(target, filepath.Join(links, name)); err != nil {
			t.Fatal(err)
		}
	}
	for _, path := range []string{"loop/s", "absent/s", "absolute"} {
		if _, err := owner.Listen(filepath.Join(links, path)); err == nil {
			t.Errorf("listening at %s", path)
		}
	}
	l, err := owner.Listen(filepath.Join(links, "relative/s"))
	if err != nil {
		t.Fatal(err)
	}
	if info, err := os.Lstat(filepath.Join(dir, "s")); err != nil || info.Mode() != os.ModeSocket|0o660 {
		t.Errorf("%v, %v", info, err)
	}
	if _, err := owner.Listen(filepath.Join(dir, "s")); err == nil {
		t.Error("replaced a live socket")
	}
	l.Close()
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}
