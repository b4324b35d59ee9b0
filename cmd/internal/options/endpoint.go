package options

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"strconv"
	"strings"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/argv"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/transport"
)

// Endpoint is a disk on the command line.
type Endpoint struct {
	transport.Endpoint
	Given       bool
	FormatGiven bool
	typed       []string
}

// Decode implements kong.MapperValue. A command comes as separate words that
// argv has joined, or as one quoted argument.
func (e *Endpoint) Decode(ctx *kong.DecodeContext) error {
	e.Given = true
	return decode(ctx, &e.Endpoint, func(arg string) (transport.Endpoint, error) {
		words := strings.Split(arg, argv.Joint)
		if trimmed := strings.TrimSpace(arg); len(words) == 1 && strings.HasPrefix(trimmed, "[ ") {
			var err error
			if words, err = text.Split(trimmed); err != nil {
				return transport.Endpoint{}, fmt.Errorf("cannot split the command: %w", err)
			}
		}
		e.typed = words
		return transport.ParseEndpoint(words)
	})
}

var errEmpty = errors.New("the value is empty")

// RawStrings makes kong keep the bytes of string values, and refuse empty ones:
// an unset shell variable must not select a default. A path is checked too.
func RawStrings() kong.Option {
	return kong.KindMapper(reflect.String, kong.MapperFunc(func(ctx *kong.DecodeContext, target reflect.Value) error {
		token, err := ctx.Scan.PopValue("value")
		switch target.SetString(token.String()); {
		case err != nil:
			return err
		case token.String() == "":
			return errEmpty
		case ctx.Value.Tag.Has("complete"):
			return checkPath(token.String())
		}
		return nil
	}))
}

// checkPath refuses a name that is not there, and has what a script leaves on one that it has read from a file.
func checkPath(path string) error {
	switch _, err := os.Lstat(path); {
	case err == nil:
	case strings.HasPrefix(path, "\ufeff"), strings.HasPrefix(path, "\xff\xfe"), strings.HasPrefix(path, "\xfe\xff"):
		return errors.New("the name starts with a byte-order mark: save the file that it came from as plain UTF-8")
	case strings.TrimSpace(path) != path:
		return fmt.Errorf("there is no %q: the name starts or ends with white space", path)
	}
	return nil
}

// WithoutSecrets masks the secrets of the arguments that an error about a command line repeats.
func WithoutSecrets(err error, args []string) error {
	message := strings.ReplaceAll(err.Error(), argv.Joint, " ")
	for _, arg := range args {
		if e, _ := transport.ParseEndpoint([]string{"[", arg, "]"}); e.HasSecret() {
			masked := strings.TrimSuffix(strings.TrimPrefix(e.String(), "[ "), " ]")
			message = strings.NewReplacer(strconv.Quote(arg), masked, arg, masked).Replace(message)
		}
	}
	return errors.New(message)
}
