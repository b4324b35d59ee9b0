package export_test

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
	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/export"
	. "nbdcpy/transport/internal/transporttest"
)

func TestAStaleOrInventedCookieLosesTheLink(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		for _, forge := range []func(old, now uint64) uint64{
			func(old, _ uint64) uint64 { return old },
			func(_, now uint64) uint64 { return now + 1 },
			func(uint64, uint64) uint64 { return 0 },
		} {
			d := DriveBoth(t, engine, Scripted(t, "unix", func(p Peer) {
				p.Greet(ScriptedSize)
				first, _ := p.Request()
				p.Reply(first.Cookie, 0)
				second, _ := p.Request()
				p.Reply(forge(first.Cookie, second.Cookie), 0)
				<-p.Over
			}))
			d.Connect(Destination)
			d.Do(FlushOp)
			d.Submit(FlushOp, FlushOp)
			WantError(t, d.Next(Lost).Err, ErrProtocol, "cookie")
		}
	})
}

func TestSuccessForAWriteStillBeingSentLosesTheLink(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		d := DriveBoth(t, engine, Scripted(t, "unix", func(p Peer) {
			p.Greet(ScriptedSize)
			r, _ := p.Request()
			p.Reply(r.Cookie, 0)
			<-p.Over
		}))
		for _, size := range []int{32 * MiB, 10 * MiB} { // far beyond the present send, and within it
			d.Connect(Destination)
			d.Submit(WriteOp(0, make([]byte, size)))
			WantError(t, d.Next(Lost).Err, ErrProtocol, "not received in full")
		}
	})
}

func TestAnAnswerDuringALongTLSSendIsNoViolation(t *testing.T) {
	t.Parallel()
	dir := Certificates(t)
	uri := Activate(t, "unix", "nbdkit", OneThread, "--tls=require", "--tls-certificates="+dir,
		"--filter=delay", "memory", "2M", "delay-write=4")
	d := DriveBoth(t, EngineAuto, "nbds"+strings.TrimPrefix(uri, "nbd")+"&tls-certificates="+dir)
	d.Connect(Destination)
	// A slow link has a small send buffer.
	Check(export.FirstPortableConn(d.Driver(Destination)).(*net.UnixConn).SetWriteBuffer(64 << 10))
	// The flush is answered at once, and the second write is not taken until the first is over.
	d.Submit(FlushOp, WriteOp(0, d.Buffers()[:MiB]), WriteOp(MiB, d.Buffers()[:MiB]))
	if c := d.Next(Done); c.Err != nil {
		t.Fatal(c.Err)
	}
}

func TestAnEarlyErrorWaitsUntilTheBufferIsSent(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		replied, resume := make(chan struct{}), make(chan struct{}, 1)
		defer close(resume)
		d := DriveBoth(t, engine, Scripted(t, "unix", func(p Peer) {
			p.Greet(ScriptedSize)
			r, _ := p.Request()
			p.Reply(r.Cookie, uint32(syscall.ENOSPC))
			close(replied)
			<-resume
			_, _ = io.CopyN(io.Discard, p, r.Length)
			p.Answer(Succeed)
		}))
		d.Connect(Destination)
		d.Submit(WriteOp(0, make([]byte, 32*MiB)))
		d.Turn(0)
		<-replied
		d.Until("the link stands still", func() bool { return len(d.Events) > 0 || d.Health(Destination).Quiet > 50*time.Millisecond })
		if len(d.Events) > 0 {
			t.Fatalf("%+v while the write was being sent", d.Events)
		}
		resume <- struct{}{}
		WantError(t, d.Next(Done).Err, syscall.ENOSPC, "")
		d.Do(FlushOp)
	})
}

func TestAHangUpAtAnyByteOfAReplyIsNeverASuccess(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		const length = 20
		d := DriveBoth(t, engine, Scripted(t, "127.0.0.1", func(p Peer) {
			p.Greet(ScriptedSize)
			r, _ := p.Request()
			p.Say(append(ReplyHeader(r.Cookie, 0), make([]byte, length)...)[:p.Index])
		}))
		for range 16 + length {
			d.Connect(Source)
			d.Submit(Op{Kind: Read, Buf: make([]byte, length)})
			if err := d.Next(Lost).Err; export.IsFinal(err) {
				t.Fatalf("%v is marked as final", err)
			}
		}
	})
}

func TestOnlyALinkThatOwesAndStandsStillIsQuiet(t *testing.T) {
	BothEngines(t, func(t *testing.T, engine string) {
		d := DriveBoth(t, engine, Scripted(t, "unix", func(p Peer) {
			p.Greet(ScriptedSize)
			<-p.Over
		}))
		d.Connect(Destination)
		d.Turn(300 * time.Millisecond)
		d.Submit(FlushOp)
		if d.Turn(0); d.Health(Destination).Quiet > 2*driver.ClockSlack {
			t.Fatalf("quiet for %v, with idle time counted", d.Health(Destination).Quiet)
		}
		time.Sleep(500 * time.Millisecond)
		if d.Turn(0); d.Health(Destination).Quiet > 4*driver.ClockSlack {
			t.Fatalf("quiet for %v, with the caller's absence counted", d.Health(Destination).Quiet)
		}
		// Requests that the kernel accepts and the server never takes are no sign of life.
		d.Until("quiet", func() bool {
			d.Submit(FlushOp)
			return d.Health(Destination).Quiet > 600*time.Millisecond
		})
	})
}

func TestASlowLinkIsNotQuiet(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]Kind{"receiving": Read, "draining": Write} {
		t.Run(name, func(t *testing.T) {
			BothEngines(t, func(t *testing.T, engine string) {
				var stop atomic.Bool
				defer stop.Store(true)
				d := DriveBoth(t, engine, Scripted(t, "unix", func(p Peer) {
					p.Greet(ScriptedSize)
					r, _ := p.Request()
					if kind == Read {
						p.Reply(r.Cookie, 0)
					}
					for ; !stop.Load(); time.Sleep(20 * time.Millisecond) {
						if kind == Read {
							p.Say([]byte{0})
						} else {
							_, _ = io.CopyN(io.Discard, p, 16<<10)
						}
					}
				}))
				d.Connect(Destination)
				d.Submit(Op{Kind: kind, Side: Destination, Buf: make([]byte, 32*MiB)}) // which outlasts any stall
				// Quiet would only grow if the movement went unseen.
				var last time.Duration
				seen := 0
				d.Until("movement is seen again and again", func() bool {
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
	BothEngines(t, func(t *testing.T, engine string) {
		endings := make(chan error, 4)
		errGoodbye := errors.New("goodbye")
		d := DriveBoth(t, engine, Scripted(t, "127.0.0.1", func(p Peer) {
			p.Greet(ScriptedSize)
			r, err := p.Request()
			for err == nil && r.Command != nbd.CmdDisconnect {
				r, err = p.Request()
			}
			if err == nil {
				err = errGoodbye
			}
			endings <- err
			<-p.Over // and so never hangs up in answer
		}))
		for _, c := range []struct {
			ops  []Op
			want error
		}{
			{[]Op{{Kind: Release}}, errGoodbye},
			{[]Op{{Kind: Drop}}, syscall.ECONNRESET},
			{[]Op{{Kind: Flush}, {Kind: Release}}, syscall.ECONNRESET},
		} {
			d.Connect(Source)
			d.Submit(c.ops...)
			d.Next(Lost)
			WantError(t, <-endings, c.want, "")
		}
		d.Connect(Source)
		Check(d.Close())
		WantError(t, <-endings, errGoodbye, "")
	})
}

func TestAKilledProcessResetsItsConnections(t *testing.T) {
	t.Parallel()
	ending := make(chan error, 1)
	holder := Hold(t, Scripted(t, "127.0.0.1", func(p Peer) {
		p.Greet(ScriptedSize)
		_, err := p.Request()
		ending <- err
	}))
	Check(holder.Kill())
	WantError(t, <-ending, syscall.ECONNRESET, "")
}
