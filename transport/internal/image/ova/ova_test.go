package ova

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

// archive takes names and contents in turn.
func archive(t testing.TB, files ...string) []byte {
	var all bytes.Buffer
	w := tar.NewWriter(&all)
	for ; len(files) > 0; files = files[2:] {
		err := w.WriteHeader(&tar.Header{Name: files[0], Size: int64(len(files[1]))})
		if _, failure := io.WriteString(w, files[1]); err != nil || failure != nil {
			t.Fatal(err, failure)
		}
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return all.Bytes()
}

// check does all that comes before a disk is read.
func check(all []byte) error {
	file := bytes.NewReader(all)
	a, err := Read(file, file.Size())
	if err != nil {
		return err
	}
	disk, err := a.Disk("", func(name string) bool { return strings.HasSuffix(name, ".vmdk") })
	if err != nil {
		return err
	}
	digest, err := a.Digest(disk)
	if digest == nil {
		return err
	}
	return digest.Check(bytes.NewReader(all[disk.Offset:][:disk.Size]))
}

var sum = fmt.Sprintf("%x", sha256.Sum256([]byte("disk")))

func TestAManifestMustVouchForTheDisk(t *testing.T) {
	for manifest, passes := range map[string]bool{
		"SHA256(a (1).vmdk)= " + sum:                                    true,
		"\ufeffSHA256 (a (1).vmdk) = " + strings.ToUpper(sum) + "\r\n":  true,
		"SHA1(a.ovf)= 00\nSHA2-256(./a (1).vmdk)= " + sum + "\n":        true,
		"SHA256(a (1).vmdk)= " + strings.Replace(sum, sum[:2], "ff", 1): false,
		"SHA256(b.vmdk)= " + sum:                                        false,
		"MD5(a (1).vmdk)= " + sum:                                       false,
		"":                                                              false,
	} {
		if err := check(archive(t, "./a (1).vmdk", "disk", "a.mf", manifest)); passes != (err == nil) || !passes && !errors.As(err, new(Flaw)) {
			t.Errorf("%q gives %v", manifest, err)
		}
	}
}

func TestAnArchiveThatHasLostItsManifestToACutIsRefused(t *testing.T) {
	all := archive(t, "a.vmdk", "disk", "a.mf", "SHA256(a.vmdk)= "+sum)
	for size := range len(all) - 1024 {
		if err := check(all[:size]); !errors.As(err, new(Flaw)) {
			t.Fatalf("a cut at %d gives %v", size, err)
		}
	}
}

func FuzzADiskLiesWithinItsArchive(f *testing.F) {
	f.Add(archive(f, "a.vmdk", "disk", "a.mf", "SHA256(a.vmdk)= "+sum))
	f.Fuzz(func(t *testing.T, all []byte) {
		if err := check(all[:len(all):len(all)]); err != nil && !errors.As(err, new(Flaw)) {
			t.Fatal(err)
		}
	})
}
