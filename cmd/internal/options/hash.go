package options

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
	"golang.org/x/sys/unix"

	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
)

// Hashing has the flags of nbdcopy's blkhash.
type Hashing struct {
	Blkhash     HashKind `help:"Print the disk's blkhash after each pass. --blkhash=ALG/SIZE chooses md5, sha1, sha256 or sha512, and a block size (default sha256/64K)."`
	BlkhashFile hashFile `remember:"" placeholder:"FILE" complete:"file" help:"Write the blkhash to this file instead."`
}

// DefaultHash is what a bare --blkhash asks for.
var DefaultHash = journal.Hash{Algorithm: "sha256", BlockSize: 64 << 10}

var algorithms = []string{"md5", "sha1", "sha256", "sha512"}

// HashKind is --blkhash, with or without a value. Kind is nil if that was not given.
type HashKind struct{ Kind *journal.Hash }

// IsBool makes the flag's value optional.
func (*HashKind) IsBool() bool { return true }

// Decode implements kong.MapperValue.
func (h *HashKind) Decode(ctx *kong.DecodeContext) error {
	if h.Kind = new(DefaultHash); ctx.Scan.Peek().Type != kong.FlagValueToken {
		return nil
	}
	return decode(ctx, h.Kind, parseHash)
}

func parseHash(text string) (kind journal.Hash, err error) {
	name, size, sized := strings.Cut(text, "/")
	kind, name = DefaultHash, strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "-", "")
	switch {
	case name == "false" && !sized:
		return journal.Hash{}, nil
	case name == "true" && !sized:
	case slices.Contains(algorithms, name):
		kind.Algorithm = name
	case !sized && name != "" && '0' <= name[0] && name[0] <= '9':
		size, sized = text, true
	default:
		return kind, fmt.Errorf("%q is not ALG or ALG/SIZE, where ALG is one of %s", text, strings.Join(algorithms, ", "))
	}
	if sized {
		kind.BlockSize, err = units.ParseSize(size)
	}
	if err == nil && (kind.BlockSize > maxRequestSize || bits.OnesCount64(uint64(kind.BlockSize)) != 1) {
		err = fmt.Errorf("%q is not a power of two up to 32M", size)
	}
	return kind, err
}

// hashFile is an absolute path, or - for standard output.
type hashFile string

func (f *hashFile) Decode(ctx *kong.DecodeContext) error {
	return decode(ctx, (*string)(f), func(text string) (string, error) {
		switch text {
		case "":
			return "", errEmpty
		case "-":
			return text, nil
		}
		if err := checkPath(text); err != nil {
			return "", err
		}
		return filepath.Abs(text)
	})
}

// File returns the path to which the hash goes, or "" for standard output.
func (h *Hashing) File() string {
	if h.BlkhashFile == "-" {
		return ""
	}
	return string(h.BlkhashFile)
}

// Deliver puts a finished job's hash into its file. If it has none, it returns the hash for standard output.
func (h *Hashing) Deliver(sum string) (string, error) {
	if h.File() == "" {
		return sum, nil
	}
	file, err := os.OpenFile(h.File(), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err == nil {
		_, err = fmt.Fprintln(file, sum)
		if errSync := file.Sync(); !errors.Is(errSync, unix.EINVAL) { // as of a pipe
			err = cmp.Or(err, errSync)
		}
		err = cmp.Or(err, file.Close())
	}
	if err != nil {
		return "", fmt.Errorf("the copy is complete and its blkhash is %s, which cannot be written: %w", sum, err)
	}
	return "", nil
}
