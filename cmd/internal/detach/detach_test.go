package detach

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func TestTheLogStaysBoundedAndKeepsItsLatestLine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	for _, line := range [][]byte{make([]byte, maxLogBytes/2), make([]byte, maxLogBytes/2), []byte("latest\n")} {
		if _, err := (boundedLog{file}).Write(line); err != nil {
			t.Fatal(err)
		}
	}
	if kept, _ := os.ReadFile(path); len(kept) > maxLogBytes || !bytes.HasSuffix(kept, []byte("latest\n")) {
		t.Errorf("the log has %d bytes", len(kept))
	}
}
