// Command nbdcpy copies disks between NBD servers, files and devices, and goes
// on where it was after any crash or broken link.
package main

import (
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"nbdcpy/cmd/internal/argv"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/heap"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/options"
	"nbdcpy/cmd/internal/report"
	"nbdcpy/transport"
)

// commands is the model from which the parser, the help, the completions and
// the manual are all made.
type commands struct {
	Version versionFlag `short:"V" help:"Print the version and exit."`

	Run        runCommand        `cmd:"" help:"Start a copy. The word run may be left out."`
	Resume     resumeCommand     `cmd:"" help:"Go on after a crash, a stop or a failure."`
	Status     statusCommand     `cmd:"" help:"Show how far a job is, running or not."`
	Verify     verifyCommand     `cmd:"" help:"Check the destination against the journal's checksums, or compare two disks."`
	Sync       syncCommand       `cmd:"" help:"Copy only what differs: since the last pass, or from any older copy."`
	Serve      serveCommand      `cmd:"" help:"Export the destination at once, and copy on access."`
	Export     exportCommand     `cmd:"" help:"Serve any disk to NBD clients, with no job."`
	Stop       stopCommand       `cmd:"" help:"Checkpoint a running job, and wait for it to exit."`
	Throttle   throttleCommand   `cmd:"" help:"Change the rate cap of a running job."`
	Log        logCommand        `cmd:"" help:"Print a job's history."`
	Forget     forgetCommand     `cmd:"" help:"Delete a job's journal, and leave its disks alone."`
	Demo       demoCommand       `cmd:"" help:"Show a copy outliving a kill and a cut link, with nothing to set up."`
	Completion completionCommand `cmd:"" help:"Print the completion script for bash, zsh or fish."`
	Manual     manualCommand     `cmd:"" hidden:"" help:"Print the manual page as roff."`
}

func main() {
	heap.Starting()
	farEnd, err := transport.FarEnd(os.Args[1:])
	if !farEnd {
		err = execute(os.Args[1:])
	}
	if _, reported := errors.AsType[exit.Relayed](err); err != nil && !reported {
		complain(report.Standard(), err)
	}
	os.Exit(exit.Code(err))
}

func complain(config report.Config, err error) {
	out := report.New(config)
	out.Finish(report.Outcome{Err: err})
	out.Close()
}

func newParser() *kong.Kong {
	return kong.Must(&commands{}, kong.Name("nbdcpy"), kong.Description(description), kong.Help(printHelp),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, WrapUpperBound: 100}), options.RawStrings())
}

func execute(args []string) error {
	// As in most programs, a variable that is empty counts as unset.
	for _, variable := range os.Environ() {
		if name, value, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "NBDCPY_") && value == "" {
			_ = os.Unsetenv(name)
		}
	}
	if len(args) == 0 {
		return exit.Advise(exit.Refuse("no command was given"), strings.Split(quickStart, "\n")...)
	}
	parser := newParser()
	line, err := argv.Parse(parser.Model.Node, args)
	var parsed *kong.Context
	if err == nil {
		parsed, err = parser.Parse(line.Words())
	}
	if err != nil {
		return usageError(line, options.WithoutSecrets(err, args))
	}
	// Finding the list may make a folder, so it is left to the verbs that have one.
	if err := parsed.BindToProvider(func() (joblist.List, error) { return joblist.Default(), nil }); err != nil {
		return err
	}
	return parsed.Run()
}

// usageError reports a command line that was not understood, also as a JSON line
// if the caller expects those.
func usageError(line argv.Line, cause error) error {
	help := strings.Join(strings.Fields("nbdcpy "+line.Verb+" --help"), " ")
	err := exit.Advise(exit.Refuse("%w", cause), "See "+help+".")
	config := report.Standard()
	config.JSON = slices.Contains(line.Flags, "--json") && !slices.Contains(line.Arguments[min(1, len(line.Arguments)):], "-")
	complain(config, err)
	return exit.Relay(exit.Code(err))
}
