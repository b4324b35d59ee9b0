package tenure

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"github.com/klauspost/compress/flate"

	"nbdcpy/transport/internal/driver"
)

// A record is this version, and then a DEFLATE stream of the disk's key and its
// entries. Numbers are varints, and each text follows its length. Shards have
// nearly the same texts, so compression lets many more fit into an attribute.
const version = 1

const (
	maxKeyBytes    = 4096
	maxRecordBytes = maxListBytes + 2*maxKeyBytes
)

var errMalformed = errors.New("the record is malformed, or from a later nbdcpy")

// Marshal encodes tenures for a peer.
func Marshal(tenures ...driver.Tenure) (b []byte) {
	for _, t := range tenures {
		b = appendEntries(b, []entry{{Tenure: clipped(t)}})
	}
	return b
}

// Unmarshal undoes Marshal, and refuses whatever is out of bounds.
func Unmarshal(b []byte) ([]driver.Tenure, error) {
	list, err := (&decoder{rest: b}).entries()
	return tenuresOf(list), err
}

func appendText(b []byte, s string) []byte {
	return append(binary.AppendVarint(b, int64(len(s))), s...)
}

func appendEntries(b []byte, list []entry) []byte {
	for _, e := range list {
		var clients int64
		if e.Clients {
			clients = 1
		}
		for _, n := range []int64{e.turn, e.Start, e.End, e.Number, e.DiskSize, clients} {
			b = binary.AppendVarint(b, n)
		}
		for _, s := range []string{e.Owner, e.Host, e.Folder, e.Label} {
			b = appendText(b, s)
		}
	}
	return b
}

func pack(key string, list []entry) []byte {
	record := bytes.NewBuffer([]byte{version})
	_ = flate.StatelessDeflate(record, appendEntries(appendText(nil, key), list), true, nil) // a buffer takes all
	return record.Bytes()
}

func unpack(record []byte) (key string, list []entry, err error) {
	if len(record) == 0 || record[0] != version {
		return "", nil, errMalformed
	}
	plain, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(record[1:])), maxRecordBytes))
	d := decoder{rest: plain, failed: err != nil}
	key = d.text(maxKeyBytes)
	list, err = d.entries()
	return key, list, err
}

// decoder gives zero values once it has failed.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number() int64 {
	n, width := binary.Varint(d.rest)
	if d.failed = d.failed || width <= 0; d.failed {
		return 0
	}
	d.rest = d.rest[width:]
	return n
}

func (d *decoder) text(most int) string {
	length := d.number()
	if d.failed = d.failed || length < 0 || length > int64(min(most, len(d.rest))); d.failed {
		return ""
	}
	s := string(d.rest[:length])
	d.rest = d.rest[length:]
	return s
}

func (d *decoder) entries() (list []entry, err error) {
	d.failed = d.failed || len(d.rest) > maxListBytes
	for len(d.rest) > 0 && !d.failed {
		turn := d.number()
		t := driver.Tenure{
			Start: d.number(), End: d.number(), Number: d.number(), DiskSize: d.number(), Clients: d.number() != 0,
			Owner: d.text(maxNameBytes), Host: d.text(maxNameBytes), Folder: d.text(maxFolderBytes), Label: d.text(maxNameBytes),
		}
		d.failed = d.failed || Check(&t) != nil || len(list) == maxTenures || turn < 0 || turn > maxTurn
		list = append(list, entry{clipped(t), turn})
	}
	if d.failed {
		return nil, errMalformed
	}
	return list, nil
}
