package wrapper

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
)

const (
	gzipMagic = "\x1f\x8b\x08"
	// maxSignatureBytes bounds what may follow the last member. More is likely a member that has lost its start.
	maxSignatureBytes = 64 << 10
)

// members reads all of a gzip file, of which bgzip or cat make several. Zeroes may pad each, as on a tape.
type members struct {
	packed  *bufio.Reader
	ignored func(bytes int64)
	member  gzip.Reader
	started bool // the first member
	within  bool // a member
}

func (m *members) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		if !m.within {
			if err := m.next(); err != nil {
				return 0, err
			}
		}
		if n, err = m.member.Read(p); errors.Is(err, io.EOF) {
			m.within, err = false, nil
		}
	}
	return n, err
}

func (m *members) next() error {
	if m.started {
		if err := m.skipToMember(); err != nil {
			return err
		}
	}
	err := m.member.Reset(m.packed)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	m.member.Multistream(false)
	m.started, m.within = true, err == nil
	return err
}

// skipToMember returns io.EOF if none follows.
func (m *members) skipToMember() error {
	for {
		next, err := m.packed.Peek(max(m.packed.Buffered(), 1))
		if err != nil {
			return err
		}
		rest := bytes.TrimLeft(next, "\x00")
		if _, _ = m.packed.Discard(len(next) - len(rest)); len(rest) > 0 {
			break
		}
	}
	if start, _ := m.packed.Peek(len(gzipMagic)); resemblesMember(start) {
		return nil
	}
	rest, _ := m.packed.Peek(maxSignatureBytes + 1) // the Stream knows if the input has failed
	if len(rest) > maxSignatureBytes || bytes.Contains(rest, []byte(gzipMagic+"\x00")) || bytes.Contains(rest, []byte(gzipMagic+"\x08")) {
		return fmt.Errorf("what follows a member is neither another nor a signature of up to %d KiB", maxSignatureBytes>>10)
	}
	if _, _ = m.packed.Discard(len(rest)); m.ignored != nil {
		m.ignored(int64(len(rest)))
	}
	return io.EOF
}

// resemblesMember also holds for one that is cut short, or has a wrong byte in its magic.
func resemblesMember(start []byte) bool {
	same := 0
	for i := range start {
		if start[i] == gzipMagic[i] {
			same++
		}
	}
	return same >= min(len(start), 2)
}
