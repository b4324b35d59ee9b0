package end

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/far/wire"
	"nbdcpy/transport/internal/vm"
)

// steward is a far end that opens no disk, and passes calls on to a VM. It may be
// stopped at any moment, since the next call finds whatever one has left undone.
type steward struct {
	login     int // the user who has logged in
	stop      context.CancelFunc
	listeners []*net.UnixListener
	gone      chan struct{}
}

func runSteward(stream io.ReadWriteCloser, greeting *wire.Greeting, config Config) error {
	machine, err := config.VM(*greeting.VM)
	if err != nil {
		return refuse(stream, err)
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &steward{login: os.Geteuid(), stop: stop, gone: make(chan struct{})}
	defer s.close(machine)
	go func() {
		select {
		case <-config.Stop:
			stop()
		case <-ctx.Done():
		}
	}()
	if login := greeting.Login; login != nil {
		if s.login = login.UID; os.Chdir(string(login.Home)) != nil {
			_ = os.Chdir("/")
		}
	}
	if stream, err = s.welcome(ctx, stream, greeting); err != nil {
		return err
	}
	line := wire.NewLine(stream)
	defer line.Close()
	for {
		frame, err := line.Receive(ctx, min(greeting.Grace, maxGrace))
		if err != nil {
			return nil // the near end has left, or is out of reach
		}
		if answer, err := carryOut(ctx, machine, frame); err != nil {
			line.Send(wire.Failed, wire.EncodeError(suggestSudo(err)))
		} else {
			line.Send(wire.Reply, wire.Encode(answer))
		}
	}
}

// welcome takes over from the job's last steward, and returns the stream on which the calls will come.
func (s *steward) welcome(ctx context.Context, stream io.ReadWriteCloser, greeting *wire.Greeting) (io.ReadWriteCloser, error) {
	for _, claim := range greeting.Claims {
		d := door{"job", claim}
		if l, err := takeOver(d, s.login); err == nil {
			s.keep(d, l, func(conn *net.UnixConn) {
				s.stop()
				<-s.gone
				_ = conn.Close()
			})
		} else if !errors.Is(err, errForeign) {
			return nil, refuse(stream, err)
		}
	}
	terms, joined := wire.Terms{Life: rand.Text()}, make(chan *net.UnixConn, 1)
	if greeting.Login != nil {
		d := door{"life", terms.Life}
		l, err := net.ListenUnix("unix", d.address())
		if err != nil {
			return nil, refuse(stream, fmt.Errorf("the far end cannot make its socket: %w", driver.Reason(err)))
		}
		s.keep(d, l, func(conn *net.UnixConn) { joined <- conn }) // only the login that has started us knows the name
	}
	if err := wire.WriteFrame(stream, wire.Header{Type: wire.Welcome}, wire.Encode(terms)); err != nil || greeting.Login == nil {
		return stream, err
	}
	ctx, cancel := context.WithTimeout(ctx, greetingTimeout)
	defer cancel()
	select {
	case conn := <-joined:
		return conn, nil
	case <-ctx.Done():
		return nil, errors.New("the login has not joined the far end that sudo has started")
	}
}

func (s *steward) keep(d door, l *net.UnixListener, take func(*net.UnixConn)) {
	s.listeners = append(s.listeners, l)
	go d.attend(l, s.login, take)
}

// close gives up the claims only now that no call is under way.
func (s *steward) close(machine vm.Machine) {
	s.stop()
	_ = machine.Close() // nobody is left to tell
	for _, l := range s.listeners {
		_ = l.Close()
	}
	close(s.gone)
}

func carryOut(ctx context.Context, machine vm.Machine, frame *wire.Frame) (vm.Answer, error) {
	call, err := wire.Decode[vm.Call](frame)
	if err != nil {
		return vm.Answer{}, err
	} else if frame.Type != wire.Request {
		return vm.Answer{}, wire.Violation("a frame of type %d came in place of a call", frame.Type)
	}
	return machine.Do(ctx, call)
}
