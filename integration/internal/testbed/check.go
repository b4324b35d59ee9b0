package testbed

import (
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// CopyAndCompare copies between two endpoints that stand for two images.
func (b *Bed) CopyAndCompare(src, dst string, args ...string) *Process {
	b.Helper()
	p := b.Run(OK, "run", args...)
	b.Same(src, dst)
	return p
}

// ConfirmedIsRight checks what the journal has confirmed against the images.
func (b *Bed) ConfirmedIsRight(src, dst string) Status {
	b.Helper()
	status := b.Status()
	b.SameIn(src, dst, status.Confirmed...)
	var total int64
	for _, r := range status.Confirmed {
		total += r[1]
	}
	if total != status.ConfirmedBytes {
		b.Errorf("the map has %d bytes, and confirmed_bytes is %d", total, status.ConfirmedBytes)
	}
	return status
}

// ExpectDamage runs verify, and expects exactly these offsets and lengths.
func (b *Bed) ExpectDamage(want [][2]int64, flags ...string) {
	b.Helper()
	var got [][2]int64
	for _, line := range b.JSONLines(b.Run(Differs, "verify", append(flags, "--json")...)) {
		for _, r := range line.Damaged {
			got = append(got, [2]int64{r.Offset, r.Length})
		}
	}
	if !slices.Equal(got, want) {
		b.Errorf("verify %v lists %v, want %v", flags, got, want)
	}
}

// KeptSecret fails if the secret is in what the processes printed, in what the
// job says of itself, or in any file of its journal or of the job list.
func (b *Bed) KeptSecret(secret string, processes ...*Process) {
	b.Helper()
	for _, args := range [][]string{{"status"}, {"status", "--json"}, {"log"}, {"log", "--json"}} {
		processes = append(processes, b.Run(OK, args[0], args[1:]...))
	}
	for _, p := range append(processes, b.Exec("status", "--all").Expect(OK)) {
		if strings.Contains(p.Output(), secret) {
			b.Errorf("%v shows the secret:\n%s", p.Cmd, p.Output())
		}
	}
	for _, dir := range []string{b.Journal, b.StateHome()} {
		b.Must(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			data, err := os.ReadFile(path)
			if bytes.Contains(data, []byte(secret)) {
				b.Errorf("%s holds the secret", path)
			}
			return err
		}))
	}
}
