package serving

import (
	"bytes"
	"io"
	"testing"

	"nbdcpy/integration/internal/scripted"
	"nbdcpy/integration/internal/testbed"
)

func TestAReadSeesAWriteThatIsStillOnItsWayToTheDestination(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := newServedCopy(b, 4*MiB).serve()
		b.AwaitConfirmed(c.Process, c.Bytes)
		writer, reader := c.guest(), c.guest()
		before := c.Out.Carried(testbed.ToServer)
		c.Out.HoldAfter(testbed.ToServer, 32*KiB)
		writer.beginWrite(MiB+4*KiB, 64*KiB, 0)
		c.Process.Until("half of the write to be sent", func() bool { return c.Out.Carried(testbed.ToServer) >= before+32*KiB })
		reader.read(MiB+4*KiB, 64*KiB)
		writer.beginWrite(MiB+8*KiB, 100, 0)
		b.AwaitLive(c.Process, "it to queue behind the one that it overlaps", func(l testbed.Live) bool { return l.QueuedBytes == 64*KiB+100 })
		reader.read(MiB+4*KiB, 64*KiB)
		reader.put(guestRequest(scripted.Read, 0, MiB, MiB))
		c.Out.Release()
		reader.received(MiB, MiB)
		writer.answered(0)
		writer.answered(0)
		c.complete()
	})
}

func TestAReadThatOvertakesAWriteAtTheDestinationStillSeesIt(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, MiB)
	b.Threaded = true
	c.Out.Redirect(b.Volatile(c.Dst, "--filter=delay", "delay-write=200ms"))
	b.AwaitConfirmed(c.serve().Process, c.Bytes)
	writer, reader := c.guest(), c.guest()
	for range 20 {
		writer.write(b.Rand.Int64N(64*KiB), 1+b.Rand.Int64N(8*KiB), 0)
		reader.read(0, 128*KiB)
	}
}

func TestAFullQueueMakesWritersWaitAndLosesNothing(t *testing.T) {
	b := testbed.Parallel(t)
	const queue, blocks = 8, 24
	c := newServedCopy(b, blocks*MiB).serve("--no-background", "--queue-size=8M")
	g := c.guest()
	c.Out.HoldAfter(testbed.ToServer, 0)
	c.want = b.Dense(c.Bytes)
	var requests []byte
	for at := int64(0); at < c.Bytes; at += MiB {
		requests = append(requests, guestRequest(scripted.Write, 0, at, MiB).Bytes(b.Peek(c.want, at, MiB))...)
	}
	sent := make(chan error, 1)
	go func() {
		_, err := io.Copy(g.conn, bytes.NewReader(requests))
		sent <- err
	}()
	b.AwaitLive(c.Process, "writes to queue", func(l testbed.Live) bool { return l.QueuedBytes >= 2*MiB })
	b.AwaitLive(c.Process, "a second look", func(l testbed.Live) bool {
		if l.QueuedBytes > queue*MiB || len(sent) > 0 {
			b.Fatalf("the export took every write, or queues %d bytes", l.QueuedBytes)
		}
		return true
	})
	c.Out.Release()
	for range blocks {
		g.answered(0)
	}
	b.Must(<-sent)
	c.complete()
}

func TestAFlushIsNotAnsweredBeforeTheDestinationHasTheData(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 2*MiB).serve()
	b.AwaitConfirmed(c.Process, c.Bytes)
	writer, flusher := c.guest(), c.guest()
	const header = 28
	c.Out.HoldAfter(testbed.ToServer, header+64*KiB) // the write arrives, and no flush does
	writer.write(MiB, 64*KiB, 0)
	flusher.put(guestRequest(scripted.Flush, 0, 0, 0))
	flusher.silent()
	c.Out.Release()
	flusher.answered(0)
	c.Process.Kill()
	c.DstServer.Kill()
	b.Same(c.want, c.Dst)
}

func TestFlushedWritesOutliveAKillAPowerCutAndTheCopy(t *testing.T) {
	testbed.Engines(t, func(b *testbed.Bed) {
		c := newServedCopy(b, 12*MiB).serve("--no-background")
		g := c.guest()
		g.write(3*MiB-1000, 5000, 0)
		g.write(6*MiB, MiB, 0)
		g.flush()
		g.write(10*MiB+1, 1, guestFUA)
		c.Process.Kill()
		c.DstServer.Restart()
		c.open("resume").guest().read(0, c.Bytes)
		c.complete()
	})
}

func TestTheBackgroundCopyGoesRoundWritesAfterAResume(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 12*MiB)
	c.In.HoldAfter(testbed.ToClient, 3*MiB)
	g := c.serve("-R2").guest()
	g.write(11*MiB, MiB, guestFUA)
	c.Crash().DstServer.Restart()
	c.open("resume").complete()
}

func TestUnflushedWritesAreSentAgainToADestinationThatLostThem(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 2*MiB).serve()
	b.AwaitConfirmed(c.Process, c.Bytes)
	g := c.guest()
	before := c.Out.Carried(testbed.ToServer)
	const header = 28
	c.Out.HoldAfter(testbed.ToServer, header+64*KiB) // the write arrives, and no flush does
	g.write(MiB, 64*KiB, 0)
	c.Process.Until("the write to be sent", func() bool { return c.Out.Carried(testbed.ToServer) >= before+header+64*KiB })
	c.DstServer.Restart()
	c.Out.Cut()
	c.Out.Release()
	g.flush()
	g.read(0, c.Bytes)
	c.complete()
}

func TestStopFlushesWhatClientsHaveNot(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB).serve("--no-background")
	c.guest().write(MiB+7, 3000, 0)
	b.Run(testbed.OK, "stop")
	c.Process.Expect(testbed.Unfinished)
	c.DstServer.Kill()
	b.SameIn(c.want, c.Dst, [2]int64{MiB, MiB})
}

func TestAClientThatNeverReadsHoldsUpNoOther(t *testing.T) {
	b := testbed.Parallel(t)
	c := newServedCopy(b, 4*MiB).serve()
	deaf, g := c.guest(), c.guest()
	for range 32 {
		deaf.put(guestRequest(scripted.Read, 0, 0, c.Bytes))
	}
	g.write(0, 5000, guestFUA)
	g.read(0, c.Bytes)
	deaf.conn.Close()
	c.complete()
}
