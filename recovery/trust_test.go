package recovery

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestAJournalThatOthersCouldWriteIsDistrusted(t *testing.T) {
	for _, c := range []struct {
		umask        os.FileMode
		folder, file os.FileMode
		trusted      bool
	}{
		{0o022, 0o700, 0o644, true},
		{0o022, 0o755, 0o644, true},
		{0o002, 0o700, 0o664, true},
		{0o002, 0o750, 0o664, false},
		{0o022, 0o700, 0o666, false},
		{0o000, 0o702, 0o600, false},
		{0o022, 0o770, 0o600, false},
	} {
		dir := t.TempDir()
		file := filepath.Join(dir, "file")
		if err := errors.Join(os.WriteFile(file, nil, 0o600), os.Chmod(file, c.file), os.Chmod(dir, c.folder)); err != nil {
			t.Fatal(err)
		}
		if err := distrust(dir, c.umask); (err == nil) != c.trusted {
			t.Errorf("umask %o, folder %v, file %v: %v", c.umask, c.folder, c.file, err)
		}
	}
}
