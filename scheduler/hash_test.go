package scheduler

import (
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/transport"
)

// hashingScript copies three blocks with a blkhash, up to their reads.
func hashingScript(t *testing.T) (*script, *journal.Hash) {
	s := newScript(t, 3, func(_ *Tuning, plan *Plan) { plan.Hashes = true })
	hash := &s.m.ledger.State.Course.Hash
	*hash = journal.Hash{Algorithm: "md5", BlockSize: 512}
	s.m.beginHash()
	s.want(s.connect(source, destination), "read 0")
	s.want(s.sync(), "")
	s.want(s.wait(time.Millisecond), "") // which gives the source a rate, and so a window
	s.want(s.answer("read 0", nil), "read 1, read 2, write 0")
	return s, hash
}

func TestABlockIsHashedInItsTurnAndOnlyThenWritten(t *testing.T) {
	s, _ := hashingScript(t)
	s.want(s.answer("read 2", nil), "")
	s.want(s.answer("write 0", nil), "")
	s.want(s.answer("read 1", nil), "write 1")
	s.want(s.answer("write 1", nil), "write 2")
}

func TestAServerThatBreaksTheProtocolTakesTheHashBack(t *testing.T) {
	s, hash := hashingScript(t)
	if s.wait(s.m.tuning.Checkpoint); hash.Next != 1 {
		t.Fatalf("the hash is recorded up to block %d, want 1", hash.Next)
	}
	if s.lose(source, transport.ErrProtocol); hash.Next != 0 {
		t.Errorf("the hash keeps %d blocks that may be garbled", hash.Next)
	}
}
