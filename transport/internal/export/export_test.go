package export_test

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nbdcpy/nbd"
	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	. "nbdcpy/transport/internal/transporttest"
)

func TestMain(m *testing.M) { Main(m) }

func awaitConnections(t *testing.T, d *Caller, side Side, n int) {
	t.Helper()
	d.Until("the connections join", func() bool { return d.Health(side).Connections == n })
}

// admitWriters has n connections join a scripted destination, and leaves nothing to flush.
func admitWriters(t *testing.T, d *Caller, n int) {
	t.Helper()
	d.Until("the connections join", func() bool {
		joined := d.Health(Destination).Connections == n
		if !joined {
			d.Do(WriteOp(0, Noise(1, 4096)))
		}
		return joined
	})
	d.Do(FlushOp)
}

func TestAFlushGoesDownEveryLinkThatCarriedAWrite(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		var writes, flushes [3]atomic.Int64
		var failing atomic.Bool
		uri := Scripted(t, "unix", func(p Peer) {
			p.Greet(ScriptedSize)
			p.Answer(func(r nbd.Request) uint32 {
				if r.Command == nbd.CmdWrite {
					writes[p.Index].Add(1)
				} else if r.Command != nbd.CmdFlush {
					return 0
				} else if flushes[p.Index].Add(1); failing.Load() && p.Index == 1 {
					return uint32(syscall.EIO)
				}
				return 0
			})
		})
		d := Drive(t, Config{Engine: engine, Connections: 3, Endpoints: [2]Endpoint{Destination: At(uri)}})
		d.Connect(Destination)
		admitWriters(t, d, 3)
		block := make([]byte, 4096)
		expect := func(want int64) {
			t.Helper()
			var got int64
			for i := range flushes {
				n := flushes[i].Swap(0)
				if got += n; writes[i].Swap(0) > 0 && n == 0 {
					t.Errorf("link %d was written to and not flushed", i)
				}
			}
			if got != want {
				t.Errorf("%d flushes, want %d", got, want)
			}
		}
		for i := range flushes {
			writes[i].Store(0)
			flushes[i].Store(0)
		}
		d.Do(FlushOp)
		expect(1)
		d.Do(WriteOp(0, block), WriteOp(4096, block))
		d.Do(FlushOp, FlushOp) // the second cannot rely on the first
		expect(4)
		d.Do(WriteOp(0, block), WriteOp(4096, block), WriteOp(8192, block))
		failing.Store(true)
		WantError(t, d.Try(FlushOp).Err, syscall.EIO, "")
		expect(3)
	})
}

func TestAnOpThatIsToBeAloneWaitsForTheAnswersBeforeIt(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		uri := Scripted(t, "unix", func(p Peer) {
			p.Greet(ScriptedSize)
			first, _ := p.Request()
			_ = p.SetReadDeadline(time.Now().Add(100 * time.Millisecond))
			if early, err := p.Request(); err == nil {
				t.Error("the second request came before the first was answered")
				p.Reply(early.Cookie, 0)
			}
			_ = p.SetReadDeadline(time.Time{})
			p.Reply(first.Cookie, 0)
			p.Answer(Succeed)
		})
		d := Drive(t, Config{Engine: engine, Connections: 1, Endpoints: [2]Endpoint{Destination: At(uri)}})
		d.Connect(Destination)
		alone := FlushOp
		alone.Flags = Alone
		d.Do(FlushOp, alone)
	})
}

func TestASurplusConnectionLeavesOnlyOnceItsWritesAreFlushed(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		var flushes, gone atomic.Int64
		uri := Scripted(t, "unix", func(p Peer) {
			defer gone.Add(1)
			p.Greet(ScriptedSize)
			p.Answer(func(r nbd.Request) uint32 {
				if r.Command == nbd.CmdFlush {
					flushes.Add(1)
				}
				return 0
			})
		})
		d := Drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{Destination: At(uri)}})
		d.Connect(Destination)
		d.Submit(Op{Kind: Spread, Side: Destination, Length: 3})
		admitWriters(t, d, 3)
		flushes.Store(0)
		block := make([]byte, 4096)
		d.Do(WriteOp(0, block), WriteOp(4096, block), WriteOp(8192, block))
		d.Submit(Op{Kind: Spread, Side: Destination, Length: 1})
		d.Do(WriteOp(0, block))
		if d.Do(FlushOp); flushes.Load() != 3 {
			t.Errorf("%d connections were flushed", flushes.Load())
		}
		d.Until("two connections leave", func() bool { return gone.Load() == 2 })
		d.Do(WriteOp(0, block))
	})
}

func TestFurtherConnectionsAreOptionalButFallTogether(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		turnedAway, cut := make(chan nbd.Request, 1), make(chan struct{}, 1)
		defer close(cut)
		uri := Scripted(t, "127.0.0.1", func(p Peer) {
			switch p.Index {
			case 0:
				p.Greet(ScriptedSize)
				p.Answer(Succeed)
			case 1: // refuses
			case 2:
				<-p.Over
			case 3: // another disk
				p.Greet(ScriptedSize + 512)
				r, _ := p.Request()
				turnedAway <- r
			case 4:
				p.Greet(ScriptedSize)
				go p.Answer(Succeed)
				<-cut
			}
		})
		d := Drive(t, Config{Engine: engine, Connections: 5, Endpoints: [2]Endpoint{Destination: At(uri)}})
		d.Connect(Destination)
		admitWriters(t, d, 2)
		select {
		case r := <-turnedAway:
			if r.Command != nbd.CmdDisconnect {
				t.Error("the connection to another disk got no goodbye")
			}
		case <-time.After(Limit):
			t.Fatal("the connection to another disk was kept")
		}
		cut <- struct{}{}
		WantError(t, d.Next(Lost).Err, export.ErrHungUp, "")
	})
}

func TestTheTimeoutGrowsUntilASlowHandshakeCompletes(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		uri := Scripted(t, "unix", func(p Peer) {
			time.Sleep(150 * time.Millisecond)
			if p.Index > 0 {
				p.Greet(ScriptedSize)
			}
			p.Answer(Succeed)
		})
		d := Drive(t, Config{Engine: engine, Connections: 1, ConnectTimeout: 50 * time.Millisecond, Endpoints: [2]Endpoint{At(uri)}})
		WantError(t, d.Lose(Connect, Source), os.ErrDeadlineExceeded, "") // in the handshake, or even in the dial
		d.Submit(Op{Kind: Connect})
		d.Until("connected", func() bool {
			if len(d.Events) > 0 && d.Events[0].Event == Lost {
				d.Next(Lost)
				d.Submit(Op{Kind: Connect})
			}
			return len(d.Events) > 0
		})
	})
}

func TestADropEndsAHandshakeThatHangs(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		accepted := make(chan struct{})
		d := DriveBoth(t, engine, Scripted(t, "unix", func(p Peer) {
			close(accepted)
			<-p.Over
		}))
		d.Submit(Op{Kind: Connect})
		d.Turn(0)
		<-accepted
		WantError(t, d.Lose(Drop, Source), driver.ErrDropped, "")
	})
}

func TestFailuresToConnectAreToldApart(t *testing.T) {
	t.Parallel()
	secure, _ := TLSServer(t, "null")
	qemu := Activate(t, "127.0.0.1", "qemu-nbd", "-t", "-x", "disk", "-f", "raw", FileWith(t, make([]byte, 512)))
	for _, c := range []struct {
		uri, bitmap string
		mark        error
		words       string
	}{
		{qemu + "/other", "", ErrRejected, "disk"},
		{qemu + "/disk", "changes", ErrUnusable, "changes"},
		{secure + Certificates(t), "", ErrRejected, "certificate"},
		{Scripted(t, "unix", func(p Peer) { p.Say([]byte("SSH-2.0-OpenSSH\r\n")) }), "", ErrProtocol, "not an NBD server"},
		{"nbd+unix:///?socket=" + FileWith(t, nil), "", ErrRejected, "not a socket"},
		{"nbd+unix:///?socket=" + t.TempDir() + "/absent", "", syscall.ENOENT, "cannot connect to /"},
		{FileWith(t, nil), "changes", ErrUnusable, "bitmap"},
	} {
		d := Drive(t, Config{Bitmap: c.bitmap, Endpoints: [2]Endpoint{At(c.uri)}})
		WantError(t, d.Lose(Connect, Source), c.mark, c.words)
	}
}

func TestRequestsThatAnExportForbidsFailAndLeaveTheLinkGood(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		d := DriveBoth(t, engine, Activate(t, "unix", "nbdkit", "--no-sr", "--filter=nozero", "--filter=error",
			"memory", "64M", "error-pwrite=ENOSPC", "error-pwrite-rate=1"))
		d.Connect(Destination)
		for _, c := range []struct {
			op   Op
			want syscall.Errno
		}{
			{Op{Kind: Write, Buf: make([]byte, 512)}, syscall.ENOSPC},
			{Op{Kind: Read, Offset: 64*MiB - 1, Buf: make([]byte, 2)}, syscall.EINVAL},
			{Op{Kind: Read, Buf: make([]byte, 33*MiB)}, syscall.EINVAL},
			{Op{Kind: Zero, Length: 512}, syscall.ENOTSUP},
			{Op{Kind: Allocation, Length: 512}, syscall.ENOTSUP},
			{Op{Kind: Dirty, Length: 512}, syscall.ENOTSUP},
			{Op{Kind: Resize, Length: 512}, syscall.ENOTSUP},
		} {
			c.op.Side = Destination
			WantError(t, d.Try(c.op).Err, c.want, "")
		}
		d.Do(Op{Kind: Lock, Side: Destination, Length: MiB}, FlushOp)
	})
}

func TestFlagsReachTheServer(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		log := filepath.Join(t.TempDir(), "log")
		d := DriveBoth(t, engine, Activate(t, "unix", "nbdkit", "--filter=log", "memory", "1M", "logfile="+log))
		d.Connect(Destination)
		d.Do(Op{Kind: Zero, Side: Destination, Length: 512, Flags: NoHole},
			Op{Kind: Write, Side: Destination, Offset: 512, Buf: make([]byte, 512), Flags: FUA})
		for _, want := range []string{"offset=0x0 count=0x200 trim=0 fua=0", "offset=0x200 count=0x200 fua=1"} {
			if got := string(Must(os.ReadFile(log))); !strings.Contains(got, want) {
				t.Errorf("no %q in %s", want, got)
			}
		}
	})
}

func TestDirtyFollowsTheBitmap(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		dir := t.TempDir()
		Run(t, "qemu-img", "create", "-f", "qcow2", dir+"/disk", "4M")
		Run(t, "qemu-img", "bitmap", "--add", dir+"/disk", "changes")
		Run(t, "qemu-io", "-c", "write 1M 64k", dir+"/disk")
		server := At("[", "qemu-nbd", "-r", "-B", "changes", "-f", "qcow2", "disk", "]")
		d := Drive(t, Config{Engine: engine, Dir: dir, Bitmap: "changes", Endpoints: [2]Endpoint{server}})
		d.Connect(Source)
		got := d.Survey(Dirty, Source, 1, 2*MiB)
		if want := []Extent{{Length: MiB - 1, Empty: true}, {Length: 64 << 10}, {Length: MiB - 64<<10 + 1, Empty: true}}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestAnExportHasOneIDByAnyPathHoweverLong(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		uri := Activate(t, "unix", "nbdkit", "null")
		prefix, socket, _ := strings.Cut(uri, "=")
		long := filepath.Join(t.TempDir(), strings.Repeat("x", 200))
		Check(os.Symlink(socket, long))
		d := Drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{At(uri), At(prefix + "=" + long)}})
		id := d.Connect(Source).ID
		if other := d.Connect(Destination).ID; id == "" || id != other {
			t.Errorf("the IDs are %q and %q", id, other)
		}
		if DriveBoth(t, engine, "nbd+unix:///other?socket="+socket).Connect(Source).ID == id {
			t.Error("another export has the same ID")
		}
	})
}

func TestIPv6Works(t *testing.T) {
	l, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip("this host has no IPv6 loopback")
	}
	Check(l.Close())
	BothEngines(t, func(t *testing.T, engine string) {
		d := DriveBoth(t, engine, Activate(t, "::1", "nbdkit", "data", "1 2 3"))
		d.Connect(Source)
		WantBytes(t, d.Read(Source, 0, 3), []byte{1, 2, 3})
	})
}
