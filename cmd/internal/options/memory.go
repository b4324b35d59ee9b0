package options

import (
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/alecthomas/kong"
)

// Memory joins a parsed command line to the options that a job remembers:
// those of the flags with a "remember" tag.
type Memory struct{ parsed *kong.Context }

// NewMemory returns the memory of a command line.
func NewMemory(parsed *kong.Context) Memory { return Memory{parsed} }

// Typed reports whether the command line set a flag.
func (m Memory) Typed(name string) bool {
	return slices.ContainsFunc(m.parsed.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == name })
}

// Given reports whether the command line or the environment set a flag.
func (m Memory) Given(name string) bool {
	inEnvironment := func(f *kong.Flag) bool {
		return f.Name == name && slices.ContainsFunc(f.Envs, func(env string) bool { return os.Getenv(env) != "" })
	}
	return m.Typed(name) || slices.ContainsFunc(m.parsed.Flags(), inEnvironment)
}

// Merge sets each flag that was not given to its remembered value, and returns
// what is to be remembered from now on. Defaults are left out, so that a job
// follows those of the version that runs it.
func (m Memory) Merge(remembered map[string]string) (map[string]string, error) {
	merged := map[string]string{}
	maps.Copy(merged, remembered)
	for _, flag := range m.parsed.Flags() {
		if !flag.Tag.Has("remember") {
			continue
		}
		if m.Given(flag.Name) {
			merged[flag.Name] = fmt.Sprint(flag.Target.Interface())
		} else if value, ok := remembered[flag.Name]; ok {
			scan := kong.ScanFromTokens(kong.Token{Type: kong.FlagValueToken, Value: value})
			if err := flag.Parse(scan, flag.Target); err != nil {
				return nil, fmt.Errorf("the job remembers %w; give that flag anew", err)
			}
		}
	}
	return merged, nil
}
