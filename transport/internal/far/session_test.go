package far

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/ssh"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/pace"
)

// played returns a session whose far end has answered with terms and says no more, and what that was told.
func played(t testing.TB, terms wire.Terms) (*session, wire.Greeting) {
	near, far := net.Pipe()
	greeted := make(chan wire.Greeting, 1)
	go func() {
		g, _ := wire.Expect[wire.Greeting](far, wire.Hello)
		greeted <- g
		_ = wire.WriteFrame(far, wire.Header{Type: wire.Welcome}, wire.Encode(terms))
		_, _ = io.Copy(io.Discard, far)
	}()
	logins := make(chan io.ReadWriteCloser, 1)
	logins <- near
	s, err := startSession(t.Context(), &Remote{Settings: Settings{Direct: true, Login: func(ctx context.Context, _ ssh.Purpose) (io.ReadWriteCloser, error) {
		select {
		case login := <-logins:
			return login, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}}}, new(pace.Budget).NewPacer())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.close)
	return s, <-greeted
}

func (s *session) hear(h wire.Header, payload []byte) error {
	var frame bytes.Buffer
	_ = wire.WriteFrame(&frame, h, payload)
	f, err := wire.ReadFrame(&frame)
	if err != nil {
		return err
	}
	return s.handle(f)
}

func TestAFarEndHasNoSayInWhatIsSentToTheAddressThatItNames(t *testing.T) {
	service, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer service.Close()
	_, greeting := played(t, wire.Terms{Address: service.Addr().String()})
	_ = service.SetDeadline(time.Now().Add(time.Minute))
	conn, err := service.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	first := make([]byte, 16)
	if _, err := io.ReadFull(conn, first); err != nil || !bytes.Equal(first, greeting.Knock) {
		t.Errorf("it got %q, and not the near end's own %q: %v", first, greeting.Knock, err)
	}
	if s, _ := played(t, wire.Terms{Address: "[::1%\x1b(0]:0"}); s.target != nil {
		t.Errorf("%q is dialled", s.target.Address)
	}
}

func TestALossThatIsToldOverAndOverTakesNoMemory(t *testing.T) {
	s, _ := played(t, wire.Terms{})
	box := s.turn(wire.Open, nil)
	for range 3 {
		if err := s.hear(wire.Header{Type: wire.Lost, ID: 1}, wire.EncodeError(io.EOF)); err != nil {
			t.Fatal(err)
		}
	}
	if n := box.items.Len(); n != 1 {
		t.Errorf("%d completions wait", n)
	}
}

func TestOnlyTheProtocolsOwnFlagsTravel(t *testing.T) {
	s := &session{calls: map[uint64]*call{}, floor: 1, nextID: 1}
	(&generation{session: s}).Start(driver.Op{Kind: driver.Write, Flags: driver.FUA | driver.Alone, Buf: []byte("data")})
	if flags := s.calls[1].Flags; flags != driver.FUA {
		t.Errorf("the flags are %b", flags)
	}
}

func TestACommandThatFitsNoFrameIsRefused(t *testing.T) {
	r := &Remote{Settings: Settings{Words: []string{strings.Repeat("x", 2*wire.MaxPayload)}}}
	if _, _, err := r.Open(&driver.Generation{Side: new(driver.Side)}); !errors.Is(err, driver.ErrUnusable) {
		t.Errorf("got %v", err)
	}
}

// A read succeeds only with all its data, and nothing is written beyond its buffer.
func FuzzAnswers(f *testing.F) {
	f.Add(uint8(wire.Read), uint8(wire.Reply), uint64(1), int64(0), []byte("data"))
	f.Add(uint8(wire.Read), uint8(wire.Reply), uint64(1), int64(1), []byte("dat"))
	f.Add(uint8(wire.Stat), uint8(wire.Failed), uint64(1), int64(0), []byte(wire.EncodeError(io.EOF)))
	f.Fuzz(func(t *testing.T, verb, kind uint8, id uint64, length int64, payload []byte) {
		s, room := &session{remote: new(Remote), box: newInbox(), calls: map[uint64]*call{}, floor: 1, nextID: 1}, make([]byte, 8)
		s.submit(&call{Header: wire.Header{Verb: wire.Verb(verb), Length: 4}, into: room[:4], box: s.box})
		err := s.hear(wire.Header{Type: wire.Type(kind), ID: id, Length: length}, payload)
		c, answered := s.box.pop()
		if err != nil && !errors.Is(err, driver.ErrProtocol) || !bytes.Equal(room[4:], make([]byte, 4)) ||
			answered && c.Err == nil && wire.Verb(verb) == wire.Read && (id != 1 || c.Short != 0 || !bytes.Equal(room[:4], payload)) {
			t.Errorf("%+v, %v with %q", c, err, room)
		}
	})
}
