package options

import (
	"fmt"
	"io/fs"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"
)

// ModeKey is the key of --mode in Job.Options.
const ModeKey = "mode"

// fileMode is zero unless it was given.
type fileMode fs.FileMode

// Decode implements kong.MapperValue.
func (m *fileMode) Decode(ctx *kong.DecodeContext) error { return decode(ctx, m, parseMode) }

func (m fileMode) String() string { return fmt.Sprintf("%04o", uint32(m)) }

func parseMode(text string) (fileMode, error) {
	mode, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 32)
	switch {
	case err != nil || mode > 0o777:
		return 0, fmt.Errorf("%q is not an octal mode up to 777, such as 600 or 0640", text)
	case mode&0o600 != 0o600:
		return 0, fmt.Errorf("%s does not let the file's owner read and write it, which the job needs: give %03o, and use chmod after the copy", text, mode|0o600)
	}
	return fileMode(mode), nil
}

// ModeIn returns the --mode among a job's options, or zero.
func ModeIn(remembered map[string]string) fs.FileMode {
	mode, _ := parseMode(remembered[ModeKey])
	return fs.FileMode(mode)
}
