package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/bits"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// sealName is the seal's file, among Pebble's.
const sealName = "SEAL"

// seal says what the store held at a sync. Pebble takes a missing log, and most
// damage inside its newest log, for the place where a crash cut it off; the seal
// tells them apart. It is written after each sync and is not synced itself, so a
// crash leaves it true, if old, or unreadable, and then it promises nothing.
type seal struct {
	commits uint64
	log     logPosition
	// strict makes the loss of even the log's tail damage.
	strict bool
}

type logPosition struct{ number, bytes int64 }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (c *codec) seal(s *seal) {
	fixed(c, &s.commits, 8)
	c.int64s(&s.log.number, &s.log.bytes)
	c.bools(&s.strict)
}

func (s seal) encode() []byte {
	var c codec
	c.seal(&s)
	return binary.BigEndian.AppendUint32(c.buf, crc32.Checksum(c.buf, castagnoli))
}

func decodeSeal(data []byte) seal {
	var s seal
	c := reader(data)
	if c.seal(&s); string(s.encode()) != string(data) {
		return seal{}
	}
	return s
}

// readStoreFile returns the start of a file, which is all of any that the store wrote.
func (f *Folder) readStoreFile(name string) ([]byte, error) {
	file, err := f.fs.Open(f.storePath(name))
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(file, 1<<30))
	return data, errors.Join(err, file.Close())
}

// checkSeal holds a store with so many commits against its seal. It reports
// whether the store lacks a tail of its log that it can do without.
func (f *Folder) checkSeal(commits uint64) (s seal, torn bool, err error) {
	data, err := f.readStoreFile(sealName)
	if s = decodeSeal(data); s == (seal{}) {
		return s, false, unlessAbsent(err)
	}
	name := fmt.Sprintf("%06d.log", s.log.number)
	// The log is rightly gone once its records are in tables.
	if data, err = f.readStoreFile(name); err == nil {
		intact, resumes := scanLog(data, uint32(s.log.number))
		// The synced bytes may include an end mark, which is shorter than a header.
		if torn = int64(intact+chunkHeader) <= s.log.bytes; torn && (resumes || s.strict) {
			return s, false, corruption(fmt.Errorf("%s is unreadable from byte %d of the %d that were synced", name, intact, s.log.bytes))
		}
	}
	if err = unlessAbsent(err); err == nil && !torn && commits < s.commits {
		err = corruption(fmt.Errorf("it holds %d of the %d commits that were synced", commits, s.commits))
	}
	return s, torn, err
}

// writeSeal overwrites the seal in place, which needs no room after the first time.
func (s *Store) writeSeal(content seal) {
	_ = s.fuse.change(func() (err error) { // it never fails
		if s.sealFile == nil {
			if s.sealFile, err = s.folder.fs.OpenReadWrite(s.folder.storePath(sealName), vfs.WriteCategoryUnspecified); err != nil {
				s.sealFile = nil
				return err
			}
		}
		_, err = s.sealFile.WriteAt(content.encode(), 0)
		return err
	})
}

// logNumber returns the number in a log's name, and 0 for any other name.
func logNumber(name string) int64 {
	digits, ok := strings.CutSuffix(name, ".log")
	if n, err := strconv.ParseInt(digits, 10, 64); ok && err == nil {
		return n
	}
	return 0
}

// A Pebble log is a series of chunks, none of which crosses a block. A chunk's
// header is a checksum (4 bytes), the payload's length (2), a type (1), the
// log's number (4) and an offset (8), all little-endian.
const (
	logBlock    = 32 << 10
	chunkHeader = 19
)

// scanLog returns the length of a log's intact start, and whether any intact
// chunk lies beyond that.
func scanLog(log []byte, number uint32) (intact int, resumes bool) {
	for n := chunkLength(log, number); n > 0; n = chunkLength(log[min(intact, len(log)):], number) {
		intact += n
		if left := logBlock - intact%logBlock; left < chunkHeader {
			intact += left
		}
	}
	for at := intact + 1; at < len(log); at++ {
		if chunkLength(log[at:], number) > 0 {
			return intact, true
		}
	}
	return intact, false
}

// chunkLength measures the intact chunk with which data starts, if there is one.
func chunkLength(data []byte, number uint32) int {
	le := binary.LittleEndian
	if len(data) < chunkHeader || le.Uint32(data[7:]) != number {
		return 0
	}
	const mask = 0xa282ead8
	n := chunkHeader + int(le.Uint16(data[4:]))
	if n > len(data) || bits.RotateLeft32(crc32.Checksum(data[6:n], castagnoli), 17)+mask != le.Uint32(data) {
		return 0
	}
	return n
}
