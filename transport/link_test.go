package transport

import (
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"nbdcpy/nbd"
)

func TestAStaleOrInventedCookieLosesTheLink(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		for _, forge := range []func(old, now uint64) uint64{
			func(old, _ uint64) uint64 { return old },
			func(_, now uint64) uint64 { return now + 1 },
			func(uint64, uint64) uint64 { return 0 },
		} {
			d := driveBoth(t, engine, scripted(t, "unix", func(p peer) {
				p.greet(scriptedSize)
				first, _ := p.request()
				p.reply(first.Cookie, 0)
				second, _ := p.request()
				p.reply(forge(first.Cookie, second.Cookie), 0)
				<-p.over
			}))
			d.connect(Destination)
			d.do(flushOp)
			d.submit(flushOp, flushOp)
			wantError(t, d.next(Lost).Err, ErrProtocol, "cookie")
		}
	})
}

func TestSuccessForAWriteStillBeingSentLosesTheLink(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		d := driveBoth(t, engine, scripted(t, "unix", func(p peer) {
			p.greet(scriptedSize)
			r, _ := p.request()
			p.reply(r.Cookie, 0)
			<-p.over
		}))
		for _, size := range []int{32 * mib, 10 * mib} { // far beyond the present send, and within it
			d.connect(Destination)
			d.submit(write(0, make([]byte, size)))
			wantError(t, d.next(Lost).Err, ErrProtocol, "not received in full")
		}
	})
}

func TestAnAnswerDuringALongTLSSendIsNoViolation(t *testing.T) {
	t.Parallel()
	dir := certificates(t)
	uri := activate(t, "unix", "nbdkit", oneThread, "--tls=require", "--tls-certificates="+dir,
		"--filter=delay", "memory", "2M", "delay-write=4")
	d := driveBoth(t, engineAuto, "nbds"+strings.TrimPrefix(uri, "nbd")+"&tls-certificates="+dir)
	d.connect(Destination)
	// A slow link has a small send buffer.
	wire := d.Engine.(*engine).sides[Destination].live().(*export).links[0].wire.(*portableWire)
	check(wire.socket.Conn.(*net.UnixConn).SetWriteBuffer(64 << 10))
	// The flush is answered at once, and the second write is not taken until the first is over.
	d.submit(flushOp, write(0, d.Buffers()[:mib]), write(mib, d.Buffers()[:mib]))
	if c := d.next(Done); c.Err != nil {
		t.Fatal(c.Err)
	}
}

func TestAnEarlyErrorWaitsUntilTheBufferIsSent(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		replied, resume := make(chan struct{}), make(chan struct{}, 1)
		defer close(resume)
		d := driveBoth(t, engine, scripted(t, "unix", func(p peer) {
			p.greet(scriptedSize)
			r, _ := p.request()
			p.reply(r.Cookie, uint32(syscall.ENOSPC))
			close(replied)
			<-resume
			_, _ = io.CopyN(io.Discard, p, r.Length)
			p.answer(succeed)
		}))
		d.connect(Destination)
		d.submit(write(0, make([]byte, 32*mib)))
		d.turn(0)
		<-replied
		d.until("the link stands still", func() bool { return len(d.events) > 0 || d.Health(Destination).Quiet > 50*time.Millisecond })
		if len(d.events) > 0 {
			t.Fatalf("%+v while the write was being sent", d.events)
		}
		resume <- struct{}{}
		wantError(t, d.next(Done).Err, syscall.ENOSPC, "")
		d.do(flushOp)
	})
}

func TestAHangUpAtAnyByteOfAReplyIsNeverASuccess(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		const length = 20
		d := driveBoth(t, engine, scripted(t, "127.0.0.1", func(p peer) {
			p.greet(scriptedSize)
			r, _ := p.request()
			p.say(append(replyHeader(r.Cookie, 0), make([]byte, length)...)[:p.index])
		}))
		for range 16 + length {
			d.connect(Source)
			d.submit(Op{Kind: Read, Buf: make([]byte, length)})
			if err := d.next(Lost).Err; isFinal(err) {
				t.Fatalf("%v is marked as final", err)
			}
		}
	})
}

func TestOnlyALinkThatOwesAndStandsStillIsQuiet(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		d := driveBoth(t, engine, scripted(t, "unix", func(p peer) {
			p.greet(scriptedSize)
			<-p.over
		}))
		d.connect(Destination)
		d.turn(300 * time.Millisecond)
		d.submit(flushOp)
		if d.turn(0); d.Health(Destination).Quiet > 2*clockSlack {
			t.Fatalf("quiet for %v, with idle time counted", d.Health(Destination).Quiet)
		}
		time.Sleep(500 * time.Millisecond)
		if d.turn(0); d.Health(Destination).Quiet > 4*clockSlack {
			t.Fatalf("quiet for %v, with the caller's absence counted", d.Health(Destination).Quiet)
		}
		// Requests that the kernel accepts and the server never takes are no sign of life.
		d.until("quiet", func() bool {
			d.submit(flushOp)
			return d.Health(Destination).Quiet > 600*time.Millisecond
		})
	})
}

func TestASlowLinkIsNotQuiet(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]Kind{"receiving": Read, "draining": Write} {
		t.Run(name, func(t *testing.T) {
			bothEngines(t, func(t *testing.T, engine string) {
				var stop atomic.Bool
				defer stop.Store(true)
				d := driveBoth(t, engine, scripted(t, "unix", func(p peer) {
					p.greet(scriptedSize)
					r, _ := p.request()
					if kind == Read {
						p.reply(r.Cookie, 0)
					}
					for ; !stop.Load(); time.Sleep(20 * time.Millisecond) {
						if kind == Read {
							p.say([]byte{0})
						} else {
							_, _ = io.CopyN(io.Discard, p, 16<<10)
						}
					}
				}))
				d.connect(Destination)
				d.submit(Op{Kind: kind, Side: Destination, Buf: d.Buffers()[:3*mib]})
				// Quiet would only grow if the movement went unseen.
				var last time.Duration
				seen := 0
				d.until("movement is seen again and again", func() bool {
					quiet := d.Health(Destination).Quiet
					if quiet < last {
						seen++
					}
					last = quiet
					return seen == 4
				})
			})
		})
	}
}

func TestLeavingIsPoliteOnlyWhenIdleAndReleased(t *testing.T) {
	bothEngines(t, func(t *testing.T, engine string) {
		endings := make(chan error, 4)
		errGoodbye := errors.New("goodbye")
		d := driveBoth(t, engine, scripted(t, "127.0.0.1", func(p peer) {
			p.greet(scriptedSize)
			r, err := p.request()
			for err == nil && r.Command != nbd.CmdDisconnect {
				r, err = p.request()
			}
			if err == nil {
				err = errGoodbye
			}
			endings <- err
			<-p.over // and so never hangs up in answer
		}))
		for _, c := range []struct {
			ops  []Op
			want error
		}{
			{[]Op{{Kind: Release}}, errGoodbye},
			{[]Op{{Kind: Drop}}, syscall.ECONNRESET},
			{[]Op{{Kind: Flush}, {Kind: Release}}, syscall.ECONNRESET},
		} {
			d.connect(Source)
			d.submit(c.ops...)
			d.next(Lost)
			wantError(t, <-endings, c.want, "")
		}
		d.connect(Source)
		check(d.Close())
		wantError(t, <-endings, errGoodbye, "")
	})
}

func TestAKilledProcessResetsItsConnections(t *testing.T) {
	t.Parallel()
	ending := make(chan error, 1)
	holder := hold(t, scripted(t, "127.0.0.1", func(p peer) {
		p.greet(scriptedSize)
		_, err := p.request()
		ending <- err
	}))
	check(holder.Kill())
	wantError(t, <-ending, syscall.ECONNRESET, "")
}
