package direct

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"
	"time"
)

const patience = time.Minute

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// job starts a far end's listener, which greets whom it admits. It returns the near end's way in.
func job(t *testing.T) (*Target, *atomic.Int64) {
	near, far, knock := must(NewKey()), must(NewKey()), NewKnock()
	l, admitted := must(Listen(netip.MustParseAddr("127.0.0.1"), 0, 0, knock)), new(atomic.Int64)
	t.Cleanup(l.Close)
	go l.Serve(far, near.Public, "", func(c *Conn) {
		admitted.Add(1)
		_, _ = c.Write([]byte("disk"))
		t.Cleanup(func() { c.Close() })
	})
	return &Target{Address: l.Address(), Knock: knock, PeerKey: far.Public, Key: near}, admitted
}

func like(t *Target) *Target {
	return &Target{Address: t.Address, Knock: t.Knock, PeerKey: t.PeerKey, Key: t.Key}
}

func enter(t *testing.T, target *Target) error {
	c, err := target.Dial(t.Context(), func(time.Duration) {})
	if err != nil {
		return err
	}
	defer c.Close()
	_ = c.socket.SetDeadline(time.Now().Add(patience))
	_, err = io.ReadFull(c, make([]byte, 4))
	return err
}

func TestOnlyTheJobsOwnKeysGetIn(t *testing.T) {
	ours, admitted := job(t)
	other, _ := job(t)
	for name, change := range map[string]func(*Target){
		"no knock":               func(t *Target) { t.Knock = nil },
		"another job's knock":    func(t *Target) { t.Knock = other.Knock },
		"another job's key":      func(t *Target) { t.Key = other.Key },
		"no key":                 func(t *Target) { t.Key = Key{} },
		"only a copied cert":     func(t *Target) { t.Key.certificate.PrivateKey = other.Key.certificate.PrivateKey },
		"another far end is met": func(t *Target) { t.PeerKey = other.PeerKey },
	} {
		target := like(ours)
		if change(target); enter(t, target) == nil || admitted.Load() > 0 {
			t.Fatalf("%s: it got in", name)
		}
	}
	if err := enter(t, ours); err != nil {
		t.Errorf("the job itself: %v", err)
	}
}

func TestARecordedConnectionCannotBeReplayed(t *testing.T) {
	target, admitted := job(t)
	tap := must(net.Listen("tcp", "127.0.0.1:0"))
	defer tap.Close()
	recorded := make(chan []byte)
	go func() {
		near, far := must(tap.Accept()), must(net.Dial("tcp", target.Address))
		defer near.Close()
		defer far.Close()
		go func() { _, _ = io.Copy(near, far) }()
		var record bytes.Buffer
		_, _ = io.Copy(far, io.TeeReader(near, &record))
		recorded <- record.Bytes()
	}()
	tapped := like(target)
	if tapped.Address = tap.Addr().String(); enter(t, tapped) != nil {
		t.Fatal("the job itself does not get in")
	}
	conn := must(net.Dial("tcp", target.Address))
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(patience))
	must(conn.Write(<-recorded))
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) || admitted.Load() != 1 {
		t.Errorf("the replay was not turned away: %v", err)
	}
}

func TestACrowdKeepsNobodyOutAndIsBounded(t *testing.T) {
	target, _ := job(t)
	var crowd []net.Conn
	for range 2 * maxWaiting {
		conn := must(net.Dial("tcp", target.Address))
		defer conn.Close()
		crowd = append(crowd, conn)
	}
	if err := enter(t, target); err != nil {
		t.Fatal(err)
	}
	// The job came after all of them, so the oldest are out by now, and not only in their time.
	_ = crowd[0].SetDeadline(time.Now().Add(handshakeTimeout / 2))
	if _, err := crowd[0].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the oldest still waits: %v", err)
	}
}

func TestAnAliasIsUsedWhileAnotherMachineHoldsTheAddress(t *testing.T) {
	target, _ := job(t)
	listening := netip.MustParseAddrPort(target.Address)
	target.Address = netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), listening.Port()).String()
	defer must(net.Listen("tcp", target.Address)).Close() // it never answers
	var lookups atomic.Int64
	target.Aliases = func(context.Context) []netip.Addr {
		lookups.Add(1)
		return []netip.Addr{netip.MustParseAddr("127.0.0.3"), listening.Addr()}
	}
	for range 2 {
		if err := enter(t, target); err != nil || lookups.Load() != 1 {
			t.Errorf("got %v after %d lookups", err, lookups.Load())
		}
	}
}
