package export_test

import (
	"io"
	"syscall"
	"testing"

	"nbdcpy/nbd"
	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	. "nbdcpy/transport/internal/transporttest"
)

// refuseToGoOn answers a first, small write with ESHUTDOWN once a long one has begun.
func refuseToGoOn(p Peer) (long nbd.Request) {
	p.Greet(ScriptedSize)
	first, _ := p.Request()
	_, _ = io.CopyN(io.Discard, p, first.Length)
	long, _ = p.Request()
	p.Reply(first.Cookie, uint32(syscall.ESHUTDOWN))
	return long
}

func driveIntoShutdown(t *testing.T, engine, uri string) *Caller {
	d := DriveBoth(t, engine, uri)
	d.Connect(Destination)
	d.Submit(WriteOp(0, []byte("first")), WriteOp(MiB, make([]byte, 32*MiB)), WriteOp(0, []byte("never begun")))
	WantError(t, d.Next(Done).Err, syscall.ESHUTDOWN, "")
	d.Submit(Op{Kind: Drop, Side: Destination})
	d.Turn(0)
	return d
}

func TestAServerThatShutsDownGetsAGoodbyeAfterTheWriteUnderWay(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		for _, where := range []string{"unix", "127.0.0.1"} {
			dropped, last := make(chan struct{}), make(chan nbd.Request, 1)
			d := driveIntoShutdown(t, engine, Scripted(t, where, func(p Peer) {
				long := refuseToGoOn(p)
				<-dropped
				_, _ = io.CopyN(io.Discard, p, long.Length)
				p.Reply(long.Cookie, 0)
				r, _ := p.Request()
				last <- r
			}))
			export.SetDisconnectDeadline(d.Driver(Destination), Limit) // however busy the machine
			close(dropped)
			WantError(t, d.Next(Lost).Err, driver.ErrDropped, "")
			if r := <-last; r.Command != nbd.CmdDisconnect {
				t.Errorf("over %s, the last request is %+v", where, r)
			}
		}
	})
}

func TestAGoodbyeThatIsNotTakenEndsInAReset(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		lost, ending := make(chan struct{}), make(chan error, 1)
		d := driveIntoShutdown(t, engine, Scripted(t, "127.0.0.1", func(p Peer) {
			refuseToGoOn(p)
			<-lost
			_, err := io.Copy(io.Discard, p)
			ending <- err
		}))
		WantError(t, d.Next(Lost).Err, driver.ErrDropped, "")
		close(lost)
		WantError(t, <-ending, syscall.ECONNRESET, "")
	})
}
