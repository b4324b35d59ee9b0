package socket

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestASocketIsPrivateAndReachableAtAnyDepth(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("deep/", 40))
	if err := os.MkdirAll(dir, 0o700); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(dir, "s")
	l, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("mode %v, %v", info.Mode(), err)
	}
	conn, err := Dial(path)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if peer, err := Peer(conn); err != nil || int(peer.Pid) != os.Getpid() {
		t.Errorf("peer %v, %v", peer, err)
	}
	l.Close()
	if _, err := os.Lstat(path); err == nil {
		t.Error("the socket outlived its listener")
	}
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	live, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(path); err == nil {
		t.Error("replaced a live socket")
	}
	live.(*listener).Listener.(*net.UnixListener).Close() // as a killed process leaves it
	again, err := Listen(path)
	if err != nil {
		t.Fatalf("a stale socket is in the way: %v", err)
	}
	again.Close()

	if err := os.WriteFile(path, []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err = Listen(path)
	if kept, _ := os.ReadFile(path); err == nil || string(kept) != "mine" {
		t.Errorf("listening over a file: %v, and it holds %q", err, kept)
	}
}
