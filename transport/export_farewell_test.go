package transport

import (
	"io"
	"syscall"
	"testing"

	"nbdcpy/nbd"
)

// refuseToGoOn answers a first, small write with ESHUTDOWN once a long one has begun.
func refuseToGoOn(p peer) (long nbd.Request) {
	p.greet(scriptedSize)
	first, _ := p.request()
	_, _ = io.CopyN(io.Discard, p, first.Length)
	long, _ = p.request()
	p.reply(first.Cookie, uint32(syscall.ESHUTDOWN))
	return long
}

func driveIntoShutdown(t *testing.T, engine, uri string) *driver {
	d := driveBoth(t, engine, uri)
	d.connect(Destination)
	d.submit(write(0, []byte("first")), write(mib, make([]byte, 32*mib)), write(0, []byte("never begun")))
	wantError(t, d.next(Done).Err, syscall.ESHUTDOWN, "")
	d.submit(Op{Kind: Drop, Side: Destination})
	d.turn(0)
	return d
}

func TestAServerThatShutsDownGetsAGoodbyeAfterTheWriteUnderWay(t *testing.T) {
	bothEngines(t, func(t *testing.T, kind string) {
		for _, where := range []string{"unix", "127.0.0.1"} {
			dropped, last := make(chan struct{}), make(chan nbd.Request, 1)
			d := driveIntoShutdown(t, kind, scripted(t, where, func(p peer) {
				long := refuseToGoOn(p)
				<-dropped
				_, _ = io.CopyN(io.Discard, p, long.Length)
				p.reply(long.Cookie, 0)
				r, _ := p.request()
				last <- r
			}))
			d.Engine.(*engine).sides[Destination].current.farewell.deadline = limit // however busy the machine
			close(dropped)
			wantError(t, d.next(Lost).Err, errDropped, "")
			if r := <-last; r.Command != nbd.CmdDisconnect {
				t.Errorf("over %s, the last request is %+v", where, r)
			}
		}
	})
}

func TestAGoodbyeThatIsNotTakenEndsInAReset(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		lost, ending := make(chan struct{}), make(chan error, 1)
		d := driveIntoShutdown(t, engine, scripted(t, "127.0.0.1", func(p peer) {
			refuseToGoOn(p)
			<-lost
			_, err := io.Copy(io.Discard, p)
			ending <- err
		}))
		wantError(t, d.next(Lost).Err, errDropped, "")
		close(lost)
		wantError(t, <-ending, syscall.ECONNRESET, "")
	})
}
