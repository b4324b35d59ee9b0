package image

import (
	"bytes"
	"context"
	"errors"
	"io"
	"testing"

	gunzip "github.com/klauspost/compress/gzip"

	"nbdcpy/transport/internal/driver"
)

// padding gives 64 MiB of zeroes, and ends the generation at its first read.
type padding struct {
	end   func()
	given int
}

func (p *padding) Read(b []byte) (int, error) {
	if p.end(); p.given >= 64<<20 {
		return 0, errors.New("the padding has run out")
	}
	clear(b)
	p.given += len(b)
	return len(b), nil
}

func TestTheEndOfAGenerationStopsTheReadingOfPadding(t *testing.T) {
	var member bytes.Buffer
	if err := gunzip.NewWriter(&member).Close(); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	rest := &padding{end: cancel}
	if _, _, err := unpack(&driver.Generation{Ctx: ctx}, io.MultiReader(&member, rest)); err == nil || rest.given > unpackBytes {
		t.Errorf("%d bytes were read, and the error is %v", rest.given, err)
	}
}
