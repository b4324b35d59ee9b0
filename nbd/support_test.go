package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// testLimit only keeps a broken test from hanging.
const testLimit = time.Minute

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError[E error](t *testing.T, err error, words string) {
	t.Helper()
	if !is[E](err) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %T %v, want a %T with %q", err, err, *new(E), words)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > testLimit {
			t.Fatal("never came true:", what)
		}
	}
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(b)
	return b
}

// shortDir is short enough for a socket's path, which t.TempDir may not be.
func shortDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "nbd")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func writeFile(t testing.TB, dir, name string, data []byte) string {
	path := filepath.Join(dir, name)
	must(t, os.WriteFile(path, data, 0o600))
	return path
}

func runTool(t *testing.T, name string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testLimit)
	defer cancel()
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = t.TempDir()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", name, args, err, out)
	}
	return string(out)
}

func startTool(t *testing.T, name string, args ...string) {
	cmd := exec.Command(name, args...)
	var output bytes.Buffer
	cmd.Stderr, cmd.WaitDelay = &output, time.Second
	must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if t.Failed() {
			t.Log(output.String())
		}
	})
}

func startNbdkit(t *testing.T, args ...string) string {
	socket := filepath.Join(shortDir(t), "s")
	startTool(t, "nbdkit", append([]string{"-f", "--exit-with-parent", "-U", socket}, args...)...)
	return socket
}

func dial(t testing.TB, socket string) (conn net.Conn) {
	t.Helper()
	eventually(t, "a server listens", func() bool {
		var err error
		conn, err = net.Dial("unix", socket)
		return err == nil
	})
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testLimit)))
	return conn
}

// client is the least that drives a Parser over a connection.
type client struct {
	Export
	t       *testing.T
	conn    net.Conn
	parser  *Parser
	cookie  uint64
	scratch [512]byte
	unfed   []byte
}

func connect(t *testing.T, socket string, options Options) *client {
	t.Helper()
	conn, export, err := Handshake(dial(t, socket), options)
	must(t, err)
	return newClient(t, conn, export)
}

func newClient(t *testing.T, conn net.Conn, export Export) *client {
	return &client{Export: export, t: t, conn: conn, parser: NewParser(export, 1000)}
}

func (c *client) start(r Pending, payload []byte) uint64 {
	c.t.Helper()
	c.cookie++
	r.Cookie = c.cookie
	c.parser.Expect(r)
	parts := net.Buffers{c.AppendRequest(nil, r.Request), payload}
	_, err := parts.WriteTo(c.conn)
	must(c.t, err)
	return r.Cookie
}

func (c *client) next() (reply *Reply) {
	c.t.Helper()
	for reply == nil {
		var n int
		var err error
		if len(c.unfed) > 0 {
			n, reply, err = c.parser.Feed(c.unfed)
			c.unfed = c.unfed[n:]
		} else if direct := c.parser.Direct(); direct != nil {
			n, err = c.conn.Read(direct)
			must(c.t, err)
			reply, err = c.parser.Advance(n)
		} else {
			n, err = c.conn.Read(c.scratch[:])
			c.unfed = c.scratch[:n]
		}
		must(c.t, err)
	}
	return reply
}

func (c *client) do(r Pending, payload []byte) *Reply {
	c.t.Helper()
	cookie := c.start(r, payload)
	reply := c.next()
	if reply.Cookie != cookie {
		c.t.Fatalf("request %d was answered before request %d", reply.Cookie, cookie)
	}
	return reply
}

func command(kind Command, offset, length int64) Pending {
	return Pending{Request: Request{Command: kind, Offset: offset, Length: length}}
}

func readInto(buf []byte, offset int64) Pending {
	r := command(CmdRead, offset, int64(len(buf)))
	r.Buf = buf
	return r
}

func (c *client) write(offset int64, data []byte) error {
	c.t.Helper()
	return c.do(command(CmdWrite, offset, int64(len(data))), data).Err
}

func (c *client) wantBytes(offset int64, want []byte) {
	c.t.Helper()
	got := bytes.Repeat([]byte{0xEE}, len(want))
	must(c.t, c.do(readInto(got, offset), nil).Err)
	if !bytes.Equal(got, want) {
		c.t.Fatalf("wrong bytes among the %d at %d", len(want), offset)
	}
}

func wantHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection stayed open")
	}
}

// wire encodes its arguments back to back, integers by their type's width.
func wire(parts ...any) (b []byte) {
	for _, part := range parts {
		switch v := part.(type) {
		case uint16:
			b = be.AppendUint16(b, v)
		case uint32:
			b = be.AppendUint32(b, v)
		case uint64:
			b = be.AppendUint64(b, v)
		case string:
			b = append(b, v...)
		case []byte:
			b = append(b, v...)
		default:
			panic("wire: no encoding")
		}
	}
	return b
}

type (
	u16 = uint16
	u32 = uint32
	u64 = uint64
)

// script is a peer that says its lines whatever it hears, and then hangs up.
type script struct {
	net.Conn
	lines *bytes.Reader
	heard bytes.Buffer
}

func newScript(lines []byte) *script { return &script{lines: bytes.NewReader(lines)} }

func (s *script) Read(p []byte) (int, error)  { return s.lines.Read(p) }
func (s *script) Write(p []byte) (int, error) { return s.heard.Write(p) }
