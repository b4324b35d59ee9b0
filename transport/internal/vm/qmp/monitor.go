// Package qmp is a client of QEMU's monitor, which speaks JSON on a Unix socket.
package qmp

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"nbdcpy/transport/internal/driver"
)

// Monitor is one connection. QEMU serves one at a time, so it should be short.
type Monitor struct {
	// Version is QEMU's: major, minor and micro.
	Version [3]int
	// PID is the process that made the socket, or 0 if that is out of sight.
	PID int
	// Resumed says that the guest has been set running during this connection.
	Resumed bool

	name    string // for messages
	socket  *socket
	answers *json.Decoder
	timeout time.Duration
	detach  func() bool
	// An answer to an earlier client may come to this one, so ids start with a mark.
	mark string
	sent int
}

// Args are a command's arguments.
type Args map[string]any

// Command is one of several that are sent together.
type Command struct {
	Name string
	Args Args
}

// Refusal is QEMU's answer to a command that has failed. It is a driver.ErrRejected.
type Refusal struct{ Command, Reason string }

func (r *Refusal) Error() string { return "QEMU refuses " + r.Command + ": " + r.Reason }
func (r *Refusal) Unwrap() error { return driver.ErrRejected }

// IsRefusal tells a command that has failed from a connection that has.
func IsRefusal(err error) bool {
	_, is := errors.AsType[*Refusal](err)
	return is
}

type message struct {
	QMP *struct {
		Version struct {
			QEMU struct{ Major, Minor, Micro int }
		}
	}
	Event  string
	ID     any
	Return json.RawMessage
	Error  *struct{ Desc string }
}

// Dial connects, until ctx ends. Timeout is the time that QEMU has for each answer.
func Dial(ctx context.Context, path string, timeout time.Duration) (*Monitor, error) {
	m := &Monitor{name: driver.Printable(path), timeout: timeout, mark: rand.Text()}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	switch {
	case errors.Is(err, syscall.ENOENT), errors.Is(err, syscall.ECONNREFUSED):
		return nil, driver.Markf(syscall.ENOENT, "no QEMU listens at %s: %v", m.name, driver.Reason(err))
	case errors.Is(err, syscall.EAGAIN):
		return nil, m.taken()
	case ctx.Err() != nil && err != nil:
		return nil, ctx.Err()
	case err != nil:
		return nil, driver.Markf(driver.ErrUnusable, "cannot reach the monitor at %s: %w", m.name, driver.Reason(err))
	}
	m.socket = newSocket(conn.(*net.UnixConn))
	m.answers, m.PID = json.NewDecoder(m.socket), m.socket.peer()
	m.detach = context.AfterFunc(ctx, func() { _ = conn.Close() })
	if err := m.greet(); err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

func (m *Monitor) taken() error {
	return fmt.Errorf("the monitor at %s does not answer; it serves one client at a time, and may have another", m.name)
}

// greet sends nothing before it knows that this is a QEMU.
func (m *Monitor) greet() error {
	hello, err := m.await(func(got *message) bool { return got.QMP != nil })
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return m.taken()
	} else if err != nil {
		return err
	}
	v := hello.QMP.Version.QEMU
	m.Version = [3]int{v.Major, v.Minor, v.Micro}
	return m.Run("qmp_capabilities", nil)
}

// Close hangs up.
func (m *Monitor) Close() {
	m.detach()
	_ = m.socket.conn.Close() // nothing is left to send
}

// Run carries out a command.
func (m *Monitor) Run(name string, args Args) error { return m.Ask(name, args, nil) }

// Ask carries out a command, and decodes what it returns into result, unless that is nil.
func (m *Monitor) Ask(name string, args Args, result any) error {
	return m.Give(nil, name, args, result)
}

// Give is Ask for a command that takes a descriptor.
func (m *Monitor) Give(file syscall.Conn, name string, args Args, result any) error {
	if err := m.send(file, Command{name, args}); err != nil {
		return err
	}
	return m.result(m.sent, name, result)
}

// Surely has QEMU carry out all of the commands or none, whenever this process dies. It goes on after one that
// fails, and has an error for each. QEMU drops what it has not read when a client hangs up, so the commands
// travel in one message with our own end of the socket, which QEMU closes after the last.
func (m *Monitor) Surely(commands ...Command) []error {
	hold := Args{"fdname": "nbdcpy-monitor"}
	all := slices.Concat([]Command{{"getfd", hold}}, commands, []Command{{"closefd", hold}})
	first, errs := m.sent+1, make([]error, len(all))
	broken := m.send(m.socket.conn, all...)
	for i, c := range all {
		if errs[i] = broken; broken == nil {
			errs[i] = m.result(first+i, c.Name, nil)
		}
		if !IsRefusal(errs[i]) {
			broken = errs[i]
		}
	}
	return errs[1 : len(all)-1]
}

func (m *Monitor) id(serial int) string { return m.mark + strconv.Itoa(serial) }

func (m *Monitor) send(file syscall.Conn, commands ...Command) error {
	var text []byte
	for _, c := range commands {
		m.sent++
		line, err := json.Marshal(struct {
			Execute   string `json:"execute"`
			Arguments Args   `json:"arguments,omitempty"`
			ID        string `json:"id"`
		}{c.Name, c.Args, m.id(m.sent)})
		if err != nil {
			return err
		}
		text = append(text, line...)
	}
	_ = m.socket.conn.SetDeadline(time.Now().Add(m.timeout)) // if it is closed, the send says so
	if err := m.socket.send(text, file); err != nil {
		return m.lost(err)
	}
	return nil
}

func (m *Monitor) result(serial int, name string, result any) error {
	got, err := m.await(func(got *message) bool { return got.ID == m.id(serial) })
	switch {
	case err != nil:
		return err
	case got.Error != nil:
		return &Refusal{name, driver.Text(got.Error.Desc)}
	case got.Return == nil, result != nil && json.Unmarshal(got.Return, result) != nil:
		return driver.Markf(driver.ErrProtocol, "the monitor at %s has given a malformed answer to %s", m.name, name)
	}
	return nil
}

// await passes over other messages. They count towards its time and its bytes.
func (m *Monitor) await(wanted func(*message) bool) (*message, error) {
	_ = m.socket.conn.SetDeadline(time.Now().Add(m.timeout)) // if it is closed, the read says so
	m.socket.allowance = maxAnswerBytes
	for {
		var got message
		err := m.answers.Decode(&got)
		_, garbled := errors.AsType[*json.SyntaxError](err)
		_, mistyped := errors.AsType[*json.UnmarshalTypeError](err)
		switch {
		case garbled, mistyped:
			return nil, driver.Markf(driver.ErrProtocol, "%s does not speak QMP; start QEMU with -qmp unix:SOCKET,server=on,wait=off", m.name)
		case errors.Is(err, unix.EMSGSIZE):
			return nil, driver.Markf(driver.ErrProtocol, "the monitor at %s has sent more than %d bytes for one answer", m.name, maxAnswerBytes)
		case err != nil:
			return nil, m.lost(err)
		case wanted(&got):
			return &got, nil
		}
		m.Resumed = m.Resumed || got.Event == "RESUME"
	}
}

func (m *Monitor) lost(err error) error {
	return fmt.Errorf("lost the monitor at %s: %w", m.name, driver.Reason(err))
}
