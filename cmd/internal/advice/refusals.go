package advice

import (
	"errors"

	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/recovery"
	"nbdcpy/transport"
)

// aroundRefusal returns the ways around an error that says itself what is in the way, or nil.
func aroundRefusal(err error) []string {
	if e, ok := errors.AsType[*recovery.ClientsError](err); ok {
		return aroundClients(e)
	}
	if e, ok := errors.AsType[*recovery.MapError](err); ok {
		return aroundMap(e)
	}
	e, ok := errors.AsType[*recovery.AddressError](err)
	if !ok {
		return nil
	}
	flag := text.Quote(status.MoveFlag(e.Side, e.Disk.Words)...)
	if transport.Address(e.Disk.Words).Withheld() {
		return []string{"Give it again, with the secret in place of the stars: " + flag}
	}
	return []string{"If that disk is yours, give it anew: " + flag}
}

func aroundClients(e *recovery.ClientsError) []string {
	const elsewhere = "That job's journal cannot be found. To serve the disk again, resume the job where its journal is."
	switch {
	case e.Label == "":
		return []string{"To serve it again: " + text.Command("resume", "--journal", e.Dir), giveUp(e.Dir)}
	case e.Dir != "":
		return []string{elsewhere, giveUp(e.Dir)}
	}
	return []string{elsewhere, "Only if those writes are no longer wanted, run this on the disk's host: " + text.Quote(e.Erase...)}
}

func aroundMap(e *recovery.MapError) []string {
	const asLines = `awk '$3 == "+" { print $1, $2 }' MAP`
	if e.Scope.Bytes.Start > 0 {
		return []string{"It maps one partition. Give " + e.Flag + " once more, with lines for all else that matters, such as the partition table."}
	}
	return []string{
		"It maps one file system, so the source must be that file system's partition, and not the whole disk.",
		"If it is, and the rest may count as " + e.Fate + ", give the map as lines: " + asLines,
	}
}

func giveUp(dir string) string {
	return "Only if those writes are no longer wanted: " + text.Command("forget", "--journal", dir)
}

// StartAgain says how to copy from the start. That would destroy what clients
// wrote, so such a job has to be given up by name.
func StartAgain(dir string, holdsWrites bool) string {
	if holdsWrites {
		return "Clients have written to this job's destination. " + giveUp(dir)
	}
	return "To discard the job, use sync SRC DST with --restart, which keeps what the destination has right, or run with --restart, which copies everything."
}

// WaysOn follows the refusal of a new job in a folder that holds one.
func WaysOn(dir string, holdsWrites bool) []string {
	look := "To look at it: " + text.Command("status", "--journal", dir)
	if holdsWrites {
		return []string{"Clients have written to its destination. To serve it again: " + text.Command("resume", "--journal", dir), look}
	}
	return []string{"Add --resume to continue it, or --restart to discard it and start again.",
		"With --restart, sync SRC DST keeps what the destination has right, and run copies everything.", look}
}
