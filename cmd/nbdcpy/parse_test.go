package main

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/argv"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/scheduler"
)

func parse(line string) (*commands, *kong.Context, error) {
	parser := newParser()
	args, _ := text.Split(line)
	taken, err := argv.Parse(parser.Model.Node, args)
	if err != nil {
		return nil, nil, err
	}
	parsed, err := parser.Parse(taken.Words())
	return parser.Model.Target.Addr().Interface().(*commands), parsed, err
}

func mustParse(t *testing.T, line string) (*commands, *kong.Context) {
	t.Helper()
	all, parsed, err := parse(line)
	if err != nil {
		t.Fatalf("%s: %v", line, err)
	}
	return all, parsed
}

func TestNbdcopysCommandLineWorksWithFlagsAnywhere(t *testing.T) {
	for _, line := range []string{
		"-pC2 -S 0 --target-is-zero -- - [ qemu-nbd -v -f 'a b' ]",
		"- [ qemu-nbd -v -f 'a b' ] -p --connections=2 -S0 --flush --destination-is-zero",
		`--connections 2 run - --sparse 0 "[ qemu-nbd -v -f 'a b' ]" --progress --target-is-zero`,
	} {
		all, _ := mustParse(t, line)
		run := all.Run
		config, tuning := run.Settings(false)
		if run.Source.String() != "-" || !slices.Equal(run.Destination.Words(), []string{"[", "qemu-nbd", "-v", "-f", "a b", "]"}) ||
			run.Verbose || !run.Progress.Bar || config.Connections != 2 || tuning.Sparse != 0 || !tuning.DestinationIsZero {
			t.Errorf("%s: %+v", line, run)
		}
	}
}

func TestPathsKeepTheirBytesAndAFileMayBeNamedLikeAVerb(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("stats", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for line, source := range map[string]string{"-- status out": "/status", "stats out": "/stats", "run log out": "/log", "a\xff out": "/a\xff", "-- -x out": "/-x"} {
		all, _ := mustParse(t, "--journal j\xfe "+line)
		if !strings.HasSuffix(all.Run.Source.Path(), source) || all.Run.Journal.Journal != "j\xfe" {
			t.Errorf("%s: source %q, journal %q", line, all.Run.Source.Path(), all.Run.Journal.Journal)
		}
	}
}

func TestAMistakeIsNamedAndNeverBecomesACopy(t *testing.T) {
	t.Chdir(t.TempDir())
	for line, want := range map[string]string{
		"stauts": `"status"`, "rnu a b": `"run"`, "resmue x": `"resume"`, "STATUS": `"status"`, "frobnicate": "no command",
		"--jornal x a b": `"--journal"`, "status --wiat": `"--wait"`, "status x": "--journal DIR", "./a": "SRC and DST", "-p": "SRC and DST",
		"a [ cmd": "closing ]", "--journal '' a b": "empty", "a b --journal": "--journal", "--rate -5 a b": "negative", "throttle -5": "negative",
		"-S 100 a b": "power of two", "--request-size 64M a b": "power of two", "-C 0 a b": "too small", "--shard 3/3 a b": "0/3",
		"--timeout 0 a b": "too short", "--resume --restart a b": "--restart", "--progress=x a b": "whole number",
		"--journal 'j\r' a b": "white space", "--blkhash-file 'h ' a b": "white space", "--used \ufeffu a b": "byte-order mark",
		"serve --listen /path a b": "NBD URI", "resume --source \"[ 'a ]\"": "quote", "[ a password=hunter2 ] b [ c password=hunter2 ]": "3 arguments",
	} {
		if _, _, err := parse(line); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v; want %s", line, err, want)
		}
	}
}

func TestFlagsGivenAnewWinOverRememberedOnes(t *testing.T) {
	_, first := mustParse(t, "a b --rate 1M --timeout 2 -C 3 -S auto -R auto --verify --allocated --give-up-after never --engine uring --json -q --metrics :1 -p --detach")
	remembered, err := options.NewMemory(first).Merge(map[string]string{"other": "kept"})
	want := []string{"allocated", "connections", "engine", "give-up-after", "other", "rate", "requests", "sparse", "timeout", "verify"}
	if got := slices.Sorted(maps.Keys(remembered)); err != nil || !slices.Equal(got, want) {
		t.Fatalf("remembered %v, %v", got, err)
	}

	t.Setenv("NBDCPY_ENGINE", "portable")
	all, second := mustParse(t, "resume --rate 0 --allocated=false")
	if remembered, err = options.NewMemory(second).Merge(remembered); err != nil {
		t.Fatal(err)
	}
	config, tuning := all.Resume.Settings(false)
	if tuning.Rate != 0 || tuning.Allocated || config.Engine != "portable" || remembered["engine"] != "portable" || remembered["rate"] != "0" {
		t.Errorf("flags given anew lost: %+v, %v", tuning, remembered)
	}
	if tuning.Timeout != 2*time.Second || config.Connections != 3 || tuning.Sparse != scheduler.AutoSparse || !all.Resume.Verify {
		t.Errorf("remembered flags lost: %+v", tuning)
	}
}

func TestAnExportComesBackAtTheSameAddressFromAnyFolder(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	_, first := mustParse(t, "serve a b --listen nbd+unix:///vm?socket=s --read-only")
	remembered, _ := options.NewMemory(first).Merge(nil)
	t.Chdir("/")
	all, second := mustParse(t, "resume")
	if _, err := options.NewMemory(second).Merge(remembered); err != nil || all.Resume.Listen.Socket != dir+"/s" || !all.Resume.ReadOnly {
		t.Errorf("%+v, %v", all.Resume.Export, err)
	}
}

func TestTheQueueSizeBoundsBuffersAndRequests(t *testing.T) {
	for _, c := range []struct {
		flags                    string
		serving                  bool
		buffers, request, writes int64
	}{
		{"", false, 256 << 20, 1 << 20, 0},
		{"", true, 128 << 20, 1 << 20, 64 << 20},
		{"--queue-size 100K --request-size 32M", false, 1 << 20, 64 << 10, 0},
		{"--queue-size 2M", true, 2 << 20, 1 << 20, 1 << 20},
	} {
		all, _ := mustParse(t, "a b "+c.flags)
		config, tuning := all.Run.Settings(c.serving)
		if int64(config.BufferBytes) != c.buffers || tuning.RequestSize != c.request || tuning.WriteQueueBytes != c.writes {
			t.Errorf("%+v: got %d, %d, %d", c, config.BufferBytes, tuning.RequestSize, tuning.WriteQueueBytes)
		}
	}
	all, _ := mustParse(t, "a b --synchronous -C 4")
	if config, tuning := all.Run.Settings(false); config.Connections != 1 || tuning.Requests != 1 || !tuning.InOrder {
		t.Errorf("--synchronous gave %+v", tuning)
	}
}
