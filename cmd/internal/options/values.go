package options

import (
	"errors"
	"fmt"
	"math/bits"
	"strconv"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/units"
	"nbdcpy/nbd"
	"nbdcpy/scheduler"
)

// A remembered flag is stored as fmt prints its value, so each type here must
// read that back.

const (
	automatic      = "auto"
	minRequestSize = 4096
	maxRequestSize = 32 << 20
)

// decode parses the next argument. Unlike kong's own mappers it keeps bytes
// that are not UTF-8, as a path may have.
func decode[T any](ctx *kong.DecodeContext, into *T, parse func(string) (T, error)) error {
	token, err := ctx.Scan.PopValue("value")
	if err == nil {
		*into, err = parse(token.String())
	}
	return err
}

// Size is a number of bytes.
type Size int64

// Decode implements kong.MapperValue.
func (s *Size) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*int64)(s), units.ParseSize)
}

// Rate is bytes a second.
type Rate struct {
	Bytes int64
	Doubt string // a warning about its spelling, or ""
}

// Decode implements kong.MapperValue.
func (r *Rate) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, r, func(text string) (Rate, error) {
		bytes, err := units.ParseRate(text)
		return Rate{bytes, units.DoubtRate(text)}, err
	})
}

func (r Rate) String() string { return strconv.FormatInt(r.Bytes, 10) }

func powerOfTwo(text string, least int64) (int64, error) {
	n, err := units.ParseSize(text)
	if err == nil && (n < least || n > maxRequestSize || bits.OnesCount64(uint64(n)) != 1) {
		err = fmt.Errorf("%q is not a power of two from %d to 32M", text, least)
	}
	return n, err
}

type requestSize int64

func (s *requestSize) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*int64)(s), func(text string) (int64, error) { return powerOfTwo(text, minRequestSize) })
}

type sparseSize int64

func (s *sparseSize) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*int64)(s), func(text string) (int64, error) {
		if text == automatic {
			return scheduler.AutoSparse, nil
		}
		if n, err := units.ParseSize(text); n == 0 {
			return 0, err
		}
		return powerOfTwo(text, 512)
	})
}

func (s sparseSize) String() string { return orWord(int64(s), scheduler.AutoSparse) }

func orWord(n, auto int64) string {
	if n == auto {
		return automatic
	}
	return strconv.FormatInt(n, 10)
}

// count is a whole number from 0 up.
type count int

func (c *count) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*int)(c), func(text string) (int, error) { return units.ParseCount(text, 0) })
}

// limit is a whole number from 1 up, or 0 for "auto".
type limit int

func (l *limit) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*int)(l), func(text string) (int, error) {
		if text == automatic {
			return 0, nil
		}
		return units.ParseCount(text, 1)
	})
}

func (l limit) String() string { return orWord(int64(l), 0) }

// period is a duration above zero.
type period time.Duration

func (p *period) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*time.Duration)(p), func(text string) (time.Duration, error) {
		d, err := units.ParseDuration(text)
		if err == nil && d < time.Millisecond {
			err = fmt.Errorf("%q is too short: the least is 1ms", text)
		}
		return d, err
	})
}

func (p period) String() string { return time.Duration(p).String() }

// patience is a duration, 0 for "never", or negative for "auto".
type patience time.Duration

func (p *patience) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*time.Duration)(p), func(text string) (time.Duration, error) {
		switch strings.ToLower(text) {
		case "never":
			return 0, nil
		case automatic:
			return -1, nil
		}
		return units.ParseDuration(text)
	})
}

func (p patience) String() string {
	if p < 0 {
		return automatic
	}
	return time.Duration(p).String()
}

// Shard is the Index-th of Count ranges. Count is 0 for a job that is not sharded.
type Shard struct{ Index, Count int64 }

// Decode implements kong.MapperValue.
func (s *Shard) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, s, func(text string) (Shard, error) {
		before, after, _ := strings.Cut(text, "/")
		index, errIndex := units.ParseCount(before, 0)
		total, errTotal := units.ParseCount(after, 1)
		if errIndex != nil || errTotal != nil || index >= total {
			return Shard{}, fmt.Errorf("%q is not I/N with I from 0 to N-1: three shards are 0/3, 1/3 and 2/3", text)
		}
		return Shard{int64(index), int64(total)}, nil
	})
}

// Address is where an export listens, with its paths made absolute.
type Address struct{ nbd.URI }

// Decode implements kong.MapperValue.
func (a *Address) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, &a.URI, func(text string) (nbd.URI, error) {
		if !nbd.IsURI(text) {
			return nbd.URI{}, errors.New("give an NBD URI, such as nbd+unix:///?socket=PATH or nbd://127.0.0.1:10809")
		}
		uri, err := nbd.ParseURI(text)
		if err != nil {
			return uri, err
		}
		return uri.Absolute()
	})
}

// Progress is -p, or --progress=FD.
type Progress struct {
	Bar   bool
	HasFD bool
	FD    int
}

// IsBool makes the flag's value optional.
func (*Progress) IsBool() bool { return true }

// Decode implements kong.MapperValue.
func (p *Progress) Decode(ctx *kong.DecodeContext) error {
	if ctx.Scan.Peek().Type != kong.FlagValueToken {
		p.Bar = true
		return nil
	}
	p.HasFD = true
	return decode(ctx, &p.FD, func(text string) (int, error) { return units.ParseCount(text, 0) })
}
