package transport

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
)

func (d *driver) awaitConnections(side Side, n int) {
	d.t.Helper()
	d.until("the connections join", func() bool { return d.Health(side).Connections == n })
}

func TestAFlushGoesDownEveryLinkThatCarriedAWrite(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		var writes, flushes [3]atomic.Int64
		var failing atomic.Bool
		uri := scripted(t, "unix", func(p peer) {
			p.greet(scriptedSize)
			p.answer(func(r nbd.Request) uint32 {
				if r.Command != nbd.CmdFlush {
					writes[p.index].Add(1)
				} else if flushes[p.index].Add(1); failing.Load() && p.index == 1 {
					return uint32(syscall.EIO)
				}
				return 0
			})
		})
		d := drive(t, Config{Engine: engine, Connections: 3, Endpoints: [2]Endpoint{Destination: at(uri)}})
		d.connect(Destination)
		d.awaitConnections(Destination, 3)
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
		d.do(flushOp)
		expect(1)
		d.do(write(0, block), write(4096, block))
		d.do(flushOp, flushOp) // the second cannot rely on the first
		expect(4)
		d.do(write(0, block), write(4096, block), write(8192, block))
		failing.Store(true)
		wantError(t, d.try(flushOp).Err, syscall.EIO, "")
		expect(3)
	})
}

func TestFurtherConnectionsAreOptionalButFallTogether(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		turnedAway, cut := make(chan struct{}), make(chan struct{}, 1)
		defer close(cut)
		uri := scripted(t, "127.0.0.1", func(p peer) {
			switch p.index {
			case 0:
				p.greet(scriptedSize)
				p.answer(succeed)
			case 1: // refuses
			case 2:
				<-p.over
			case 3: // another disk
				p.greet(scriptedSize + 512)
				_, _ = p.request()
				close(turnedAway)
			case 4:
				p.greet(scriptedSize)
				<-cut
			}
		})
		d := drive(t, Config{Engine: engine, Connections: 5, Endpoints: [2]Endpoint{at(uri)}})
		d.connect(Source)
		d.read(Source, 0, 512)
		d.awaitConnections(Source, 2)
		if !closedWithin(turnedAway, limit) {
			t.Fatal("the connection to another disk was kept")
		}
		cut <- struct{}{}
		wantError(t, d.next(Lost).Err, errHungUp, "")
	})
}

func TestConnectionsFollowTheRoundTripAndTheServersWord(t *testing.T) {
	for _, c := range []struct {
		side             Side
		configured, want int
		export           nbd.Export
	}{
		{Source, 0, nearSourceConnections, nbd.Export{CanMultiConn: true}},
		{Destination, 0, nearDestinationConnections, nbd.Export{CanMultiConn: true, RoundTrip: nearRoundTrip / 2}},
		{Destination, 0, farConnections, nbd.Export{CanMultiConn: true, RoundTrip: time.Second}},
		{Destination, 7, 7, nbd.Export{CanMultiConn: true}},
		{Destination, 7, 1, nbd.Export{RoundTrip: time.Second}},
	} {
		if got := connectionsWanted(c.configured, c.side, c.export); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestPatienceGrowsUntilASlowHandshakeCompletes(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		uri := scripted(t, "unix", func(p peer) {
			time.Sleep(150 * time.Millisecond)
			if p.index > 0 {
				p.greet(scriptedSize)
			}
			p.answer(succeed)
		})
		d := drive(t, Config{Engine: engine, Connections: 1, ConnectTimeout: 50 * time.Millisecond, Endpoints: [2]Endpoint{at(uri)}})
		wantError(t, d.lose(Connect, Source), os.ErrDeadlineExceeded, "50ms")
		d.submit(Op{Kind: Connect})
		d.until("connected", func() bool {
			if len(d.events) > 0 && d.events[0].Event == Lost {
				d.next(Lost)
				d.submit(Op{Kind: Connect})
			}
			return len(d.events) > 0
		})
	})
}

func TestADropEndsAHandshakeThatHangs(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		accepted := make(chan struct{})
		d := driveBoth(t, engine, scripted(t, "unix", func(p peer) {
			close(accepted)
			<-p.over
		}))
		d.submit(Op{Kind: Connect})
		d.turn(0)
		<-accepted
		wantError(t, d.lose(Drop, Source), errDropped, "")
	})
}

func TestFailuresToConnectAreToldApart(t *testing.T) {
	t.Parallel()
	secure, _ := tlsServer(t, "null")
	qemu := activate(t, "127.0.0.1", "qemu-nbd", "-t", "-x", "disk", "-f", "raw", fileWith(t, make([]byte, 512)))
	for _, c := range []struct {
		uri, bitmap string
		mark        error
		words       string
	}{
		{qemu + "/other", "", ErrRejected, "disk"},
		{qemu + "/disk", "changes", ErrUnusable, "changes"},
		{secure + certificates(t), "", ErrRejected, "certificate"},
		{scripted(t, "unix", func(p peer) { p.say([]byte("SSH-2.0-OpenSSH\r\n")) }), "", ErrProtocol, "not an NBD server"},
		{"nbd+unix:///?socket=" + fileWith(t, nil), "", ErrRejected, "not a socket"},
		{"nbd+unix:///?socket=" + t.TempDir() + "/absent", "", syscall.ENOENT, "cannot connect to /"},
		{fileWith(t, nil), "changes", ErrUnusable, "bitmap"},
	} {
		d := drive(t, Config{Bitmap: c.bitmap, Endpoints: [2]Endpoint{at(c.uri)}})
		wantError(t, d.lose(Connect, Source), c.mark, c.words)
	}
}

func TestRequestsThatAnExportForbidsFailAndLeaveTheLinkGood(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		d := driveBoth(t, engine, activate(t, "unix", "nbdkit", "--no-sr", "--filter=nozero", "--filter=error",
			"memory", "64M", "error-pwrite=ENOSPC", "error-pwrite-rate=1"))
		d.connect(Destination)
		for _, c := range []struct {
			op   Op
			want syscall.Errno
		}{
			{Op{Kind: Write, Buf: make([]byte, 512)}, syscall.ENOSPC},
			{Op{Kind: Read, Offset: 64*mib - 1, Buf: make([]byte, 2)}, syscall.EINVAL},
			{Op{Kind: Read, Buf: make([]byte, 33*mib)}, syscall.EINVAL},
			{Op{Kind: Zero, Length: 512}, syscall.ENOTSUP},
			{Op{Kind: Allocation, Length: 512}, syscall.ENOTSUP},
			{Op{Kind: Dirty, Length: 512}, syscall.ENOTSUP},
			{Op{Kind: Resize, Length: 512}, syscall.ENOTSUP},
		} {
			c.op.Side = Destination
			wantError(t, d.try(c.op).Err, c.want, "")
		}
		d.do(Op{Kind: Lock, Side: Destination, Length: mib}, flushOp)
	})
}

func TestFlagsReachTheServer(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		log := filepath.Join(t.TempDir(), "log")
		d := driveBoth(t, engine, activate(t, "unix", "nbdkit", "--filter=log", "memory", "1M", "logfile="+log))
		d.connect(Destination)
		d.do(Op{Kind: Zero, Side: Destination, Length: 512, Flags: NoHole},
			Op{Kind: Write, Side: Destination, Offset: 512, Buf: make([]byte, 512), Flags: FUA})
		for _, want := range []string{"offset=0x0 count=0x200 trim=0 fua=0", "offset=0x200 count=0x200 fua=1"} {
			if got := string(must(os.ReadFile(log))); !strings.Contains(got, want) {
				t.Errorf("no %q in %s", want, got)
			}
		}
	})
}

func TestDirtyFollowsTheBitmap(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		dir := t.TempDir()
		run(t, "qemu-img", "create", "-f", "qcow2", dir+"/disk", "4M")
		run(t, "qemu-img", "bitmap", "--add", dir+"/disk", "changes")
		run(t, "qemu-io", "-c", "write 1M 64k", dir+"/disk")
		server := at("[", "qemu-nbd", "-r", "-B", "changes", "-f", "qcow2", "disk", "]")
		d := drive(t, Config{Engine: engine, Dir: dir, Bitmap: "changes", Endpoints: [2]Endpoint{server}})
		d.connect(Source)
		got := d.survey(Dirty, Source, 1, 2*mib)
		if want := []Extent{{mib - 1, true}, {64 << 10, false}, {mib - 64<<10 + 1, true}}; !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestAnExportHasOneIDByAnyPathHoweverLong(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		uri := activate(t, "unix", "nbdkit", "null")
		prefix, socket, _ := strings.Cut(uri, "=")
		long := filepath.Join(t.TempDir(), strings.Repeat("x", 200))
		check(os.Symlink(socket, long))
		d := drive(t, Config{Engine: engine, Endpoints: [2]Endpoint{at(uri), at(prefix + "=" + long)}})
		id := d.connect(Source).ID
		if other := d.connect(Destination).ID; id == "" || id != other {
			t.Errorf("the IDs are %q and %q", id, other)
		}
		if driveBoth(t, engine, "nbd+unix:///other?socket="+socket).connect(Source).ID == id {
			t.Error("another export has the same ID")
		}
	})
}

func TestIPv6Works(t *testing.T) {
	l, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip("this host has no IPv6 loopback")
	}
	check(l.Close())
	bothEngines(t, func(t *testing.T, engine string) {
		d := driveBoth(t, engine, activate(t, "::1", "nbdkit", "data", "1 2 3"))
		d.connect(Source)
		wantBytes(t, d.read(Source, 0, 3), []byte{1, 2, 3})
	})
}
