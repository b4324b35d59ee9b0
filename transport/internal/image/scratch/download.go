package scratch

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/image/wrapper"
)

const (
	// headerBytes come before the data, and start with the hash of its version.
	headerBytes = 4096
	// maxGapBytes are fetched unasked, so that a download goes on over what lies between the blocks of an xz file.
	maxGapBytes = 1 << 20
	// abandonedAfter is when a download that nobody has gone on with is removed.
	abandonedAfter = 14 * 24 * time.Hour
)

// Download is the start of a file on the web, which grows as more of it is read. It is never synced,
// so it suits only a file with checksums, or one that lasts no longer than this process.
type Download struct {
	// Path is empty if the download does not outlast this process.
	Path string
	file *os.File

	mu   sync.Mutex
	kept int64
}

func pathOf(name string) string {
	return filepath.Join(Folder(), fmt.Sprintf("%s%.8x", prefix(), sha256.Sum256([]byte(name))))
}

func prefix() string { return fmt.Sprintf("nbdcpy-download-%d-", os.Geteuid()) }

// take opens and locks a download, unless another process has it or another user has put it there.
func take(path string, flags int) *os.File {
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK|flags, 0o600)
	if err != nil {
		return nil
	}
	var st unix.Stat_t
	if fd := int(file.Fd()); unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB) != nil || unix.Fstat(fd, &st) != nil ||
		st.Mode != unix.S_IFREG|0o600 || int(st.Uid) != os.Geteuid() || st.Nlink != 1 {
		_ = file.Close() // nothing was written
		return nil
	}
	return file
}

// OpenDownload goes on with the download of this name, if that was of the same
// version. Without a name or a version it starts one that nobody else will find.
func OpenDownload(name, version string) (*Download, error) {
	d := new(Download)
	if name != "" && version != "" {
		removeAbandoned()
		d.Path = pathOf(name)
		d.file = take(d.Path, os.O_CREATE)
	}
	var err error
	if d.file == nil {
		d.Path = ""
		d.file, err = unnamed()
		return d, err
	}
	want, got := sha256.Sum256([]byte(version)), make([]byte, sha256.Size)
	if _, err := d.file.ReadAt(got, 0); err == nil && bytes.Equal(got, want[:]) {
		size, _ := d.file.Seek(0, io.SeekEnd) // none of it counts then
		d.kept = max(size-headerBytes, 0)
		return d, nil
	}
	if err = d.file.Truncate(0); err == nil {
		_, err = d.file.WriteAt(want[:], 0)
	}
	if err != nil {
		d.Remove()
	}
	return d, err
}

// Kept is how many bytes it has.
func (d *Download) Kept() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.kept
}

// Over returns origin, whose size must be known, with the download in place of its start.
func (d *Download) Over(origin wrapper.Source) wrapper.Source {
	local := wrapper.Local(d.file, headerBytes+origin.Size).Section(headerBytes, origin.Size)
	both := origin
	both.Open = func(ctx context.Context, start, end int64) io.ReadCloser {
		if kept := d.Kept(); kept < start && start-kept <= maxGapBytes {
			gap := origin.Open(ctx, kept, start)
			_, _ = io.Copy(&keeper{d, kept}, gap) // or else nothing more is kept
			_ = gap.Close()
		}
		kept := min(max(d.Kept(), start), end)
		if kept == end {
			return local.Open(ctx, start, end)
		}
		rest := origin.Open(ctx, kept, end)
		return struct {
			io.Reader
			io.Closer
		}{io.MultiReader(local.Open(ctx, start, kept), io.TeeReader(rest, &keeper{d, kept})), rest}
	}
	return both
}

// keeper adds to a download what follows on its end.
type keeper struct {
	*Download
	at int64
}

// Write never fails: what cannot be kept is downloaded again.
func (k *keeper) Write(p []byte) (int, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.at == k.kept {
		n, _ := k.file.WriteAt(p, headerBytes+k.at)
		k.kept += int64(n)
	}
	k.at += int64(len(p))
	return len(p), nil
}

// Close leaves the download for a later process.
func (d *Download) Close() { _ = d.file.Close() }

// Remove is Close for a download that is of no more use.
func (d *Download) Remove() {
	if d.Path != "" {
		_ = os.Remove(d.Path) // or else it is abandoned
	}
	d.Close()
}

// RemoveDownload removes the download of this name, unless it is in use.
func RemoveDownload(name string) { removeIdle(pathOf(name)) }

func removeIdle(path string) {
	if file := take(path, 0); file != nil {
		(&Download{Path: path, file: file}).Remove()
	}
}

func removeAbandoned() {
	paths, _ := filepath.Glob(filepath.Join(Folder(), prefix()+"*")) // they do no harm
	for _, path := range paths {
		if info, err := os.Lstat(path); err == nil && time.Since(info.ModTime()) > abandonedAfter {
			removeIdle(path)
		}
	}
}
