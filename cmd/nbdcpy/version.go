package main

import (
	"cmp"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/alecthomas/kong"
)

// A build without Go's own stamps can set these with -ldflags "-X main.commit=...".
var version, commit string

type versionFlag bool

// BeforeReset is kong's hook for a flag that ends the program.
func (versionFlag) BeforeReset(app *kong.Kong) error {
	release, revision := identity()
	if err := outputf("nbdcpy %s (commit %s, %s, %s/%s)\n", release, revision, runtime.Version(), runtime.GOOS, runtime.GOARCH); err != nil {
		return err
	}
	app.Exit(0)
	return nil
}

func identity() (release, revision string) {
	if info, ok := debug.ReadBuildInfo(); ok {
		release = strings.Trim(info.Main.Version, "()")
		for _, setting := range info.Settings {
			switch {
			case setting.Key == "vcs.revision":
				revision = setting.Value + revision
			case setting.Key == "vcs.modified" && setting.Value == "true":
				revision += "-modified"
			}
		}
	}
	return cmp.Or(version, release, "devel"), cmp.Or(commit, revision, "unknown")
}
