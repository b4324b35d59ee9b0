package stories

import (
	"slices"
	"syscall"

	"nbdcpy/integration/internal/testbed"
)

// A row that stands twice in a table is drawn twice as often. Any change to a table changes what each seed tells.

// kind is a kind of disk, and what nbdcpy can do with its file.
type kind struct {
	testbed.DiskKind
	// named says that nbdcpy can tell which file it is, and timed that it can tell when that was last written.
	named, timed bool
	// made says that a missing destination is created, and resized that a short one is extended.
	made, resized bool
	// sudo says that only --remote-sudo opens it.
	sudo bool
}

var kinds = []kind{
	{DiskKind: testbed.LocalFile, named: true, timed: true, made: true, resized: true},
	{DiskKind: testbed.FarFile, named: true, timed: true, made: true, resized: true},
	{DiskKind: testbed.FarFile, named: true, timed: true, made: true, resized: true, sudo: true},
	{DiskKind: testbed.LocalImage, named: true, timed: true, made: true},
	{DiskKind: testbed.FarImage, named: true, timed: true, made: true},
	{DiskKind: testbed.CommandFile, named: true, timed: true},
	{DiskKind: testbed.StockExport},
}

// sources also has the kinds that cannot be written.
var sources = append(slices.Clone(kinds),
	kind{DiskKind: testbed.LocalZstd, named: true, timed: true},
	kind{DiskKind: testbed.FarGzip, named: true, timed: true},
	kind{DiskKind: testbed.ImageInXZ, named: true, timed: true},
	kind{DiskKind: testbed.LocalOVA, named: true, timed: true},
)

// command is a verb and its flags. Its exit 0 promises equal disks, unless it only looks.
type command struct {
	words string
	// more returns further arguments, which are not printed.
	more      func(*story) []string
	onlyLooks bool
}

var (
	firstCommands = []command{
		{words: "run", more: (*story).bothDisks},
		{words: "run", more: (*story).bothDisks},
		{words: "run --verify", more: (*story).bothDisks},
		{words: "run --blkhash", more: (*story).bothDisks},
		{words: "run --mode 640", more: (*story).bothDisks},
		{words: "run --bwlimit 32M", more: (*story).bothDisks},
	}
	laterCommands = []command{
		{words: "run --resume", more: (*story).bothDisks},
		{words: "run --resume --blkhash", more: (*story).bothDisks},
		{words: "run --resume --verify", more: (*story).bothDisks},
		{words: "resume"},
		{words: "resume"},
		{words: "sync"},
		{words: "sync --yield"},
		{words: "sync"},
		{words: "sync --changed", more: (*story).listOfChanges},
		{words: "verify", onlyLooks: true},
		lastCommand,
	}
	lastCommand = command{words: "run --restart", more: (*story).bothDisks}
)

// event is something that happens during a command, or between two.
type event struct {
	name string
	// visible says whether nbdcpy could see it now. If not, it is left out of the story.
	visible func(*story) bool
	happen  func(*story)
}

var events = []event{
	{"the source is written", (*story).mayWriteSource, (*story).writeSource},
	{"the source is replaced", func(s *story) bool { return s.src.named && !s.listed }, (*story).replaceSource},
	{"the destination is replaced", func(s *story) bool { return s.dst.named }, (*story).replaceDestination},
	{"the destination is deleted", (*story).hasDestinationFile, (*story).deleteDestination},
	{"the destination is truncated", (*story).hasDestinationFile, (*story).truncateDestination},
	// Until a job has succeeded, the file's time cannot tell another's write from its own.
	{"the destination is written", func(s *story) bool { return s.dst.timed && s.settled }, (*story).writeDestination},
	{"a rival job runs", always, (*story).runRival},
	{"the helpers are killed", always, (*story).killHelpers},
	{"the helpers are killed and a rival job runs", always, func(s *story) { s.killHelpers(); s.runRival() }},
}

func always(*story) bool { return true }

// moment is the point at which a command is held, for an event or a signal.
type moment struct {
	name string
	// reached is nil for the first request.
	reached func(live) bool
	// needs is a word without which a command does not come to this moment.
	needs string
}

var moments = []moment{
	{name: "at its start"},
	{name: "midway", reached: func(l live) bool { return l.DoneBytes >= testbed.MiB }},
	{name: "in its check", reached: func(l live) bool { return l.Activity == "verify" }, needs: "--verify"},
}

// endings has 0 for a command that is left to end by itself.
var endings = []syscall.Signal{0, 0, 0, syscall.SIGKILL, syscall.SIGTERM}

func documented(code int) bool {
	return slices.Contains([]int{testbed.OK, 1, testbed.Refused, testbed.Differs, testbed.NoJob, testbed.Unreachable,
		testbed.Busy, testbed.Unfinished, testbed.Interrupted, testbed.Terminated}, code)
}
