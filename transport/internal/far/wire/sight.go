package wire

import (
	"bytes"
	"slices"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/tenure"
)

const (
	maxEraseWords = 256
	maxEraseBytes = 64 << 10
)

// Custody is a driver.Custody, whose paths need not be UTF-8.
type Custody struct {
	Tenures []byte // by tenure.Marshal
	Erase   [][]byte
	Trouble string
}

// Sight is a driver.Sight.
type Sight struct {
	Identity driver.Identity
	Writer   string
	Custody  *Custody
}

// Look is the answer to Lock, Stat, Record and Goodbye.
type Look struct {
	Stamp *driver.Stamp
	Sight *Sight
}

// Looks reports whether a verb is an op that is answered with a Look.
func (v Verb) Looks() bool { return v == Lock || v == Stat || v == Record }

func encodeSight(s driver.Sight) *Sight {
	sight := &Sight{Identity: s.Identity, Writer: s.Writer}
	if c := s.Custody; c != nil {
		sight.Custody = &Custody{Tenures: tenure.Marshal(c.Tenures...), Trouble: Text(c.Trouble)}
		for _, word := range c.Erase {
			sight.Custody.Erase = append(sight.Custody.Erase, []byte(word))
		}
		if !soundWords(sight.Custody.Erase) {
			sight.Custody.Erase = nil
		}
	}
	return sight
}

func soundWords(words [][]byte) bool {
	all := slices.Concat(words...)
	return len(words) <= maxEraseWords && len(all) <= maxEraseBytes && bytes.IndexByte(all, 0) < 0
}

func (s *Sight) decode() (*driver.Sight, error) {
	id := driver.Identity{Basis: s.Identity.Basis, Host: Text(s.Identity.Host), Name: Text(s.Identity.Name)}
	if none := id.Basis == 0; id.Basis > driver.ByAddress || none != (id.Host == "") || none != (id.Name == "") {
		return nil, Violation("the disk has an impossible identity")
	}
	sight := &driver.Sight{Identity: id, Writer: Text(s.Writer)}
	if s.Custody == nil {
		return sight, nil
	}
	tenures, err := tenure.Unmarshal(s.Custody.Tenures)
	if err != nil || !soundWords(s.Custody.Erase) {
		return nil, Violation("the disk's tenures are malformed")
	}
	sight.Custody = &driver.Custody{Tenures: tenures, Trouble: Text(s.Custody.Trouble)}
	for _, word := range s.Custody.Erase {
		sight.Custody.Erase = append(sight.Custody.Erase, string(word))
	}
	return sight, nil
}

// EncodeLook returns a completion's Stamp and Sight.
func EncodeLook(c driver.Completion) Bytes {
	look := Look{Stamp: c.Stamp}
	if c.Sight != nil {
		look.Sight = encodeSight(*c.Sight)
	}
	return Encode(look)
}

// DecodeLook reads the answer to a verb. Only a Stat or Record must have a stamp.
func DecodeLook(f *Frame, verb Verb) (stamp *driver.Stamp, sight *driver.Sight, err error) {
	look, err := Decode[Look](f)
	switch stamp = look.Stamp; {
	case err != nil:
		return nil, nil, err
	case stamp == nil && (verb == Stat || verb == Record), stamp != nil && stamp.Size < 0:
		return nil, nil, Violation("a stamp is missing or impossible")
	case stamp != nil:
		stamp.ID = Text(stamp.ID)
	}
	if look.Sight != nil {
		sight, err = look.Sight.decode()
	}
	return stamp, sight, err
}

// DecodeTenure reads the payload of a Record.
func DecodeTenure(f *Frame) (*driver.Tenure, error) {
	payload, err := f.Take()
	if err != nil {
		return nil, err
	}
	defer Recycle(payload)
	if tenures, err := tenure.Unmarshal(payload); err == nil && len(tenures) == 1 {
		return &tenures[0], nil
	}
	return nil, Violation("a tenure is malformed")
}
