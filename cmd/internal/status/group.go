package status

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"nbdcpy/cmd/internal/text"
	"nbdcpy/cmd/internal/units"
	"nbdcpy/journal"
	"nbdcpy/recovery"
	"nbdcpy/scheduler"
)

// VM is what the status of a group has beside that of a job.
type VM struct {
	CompletePass int64 `json:"complete_pass"`
	// Final is one of the stages below, or empty if the guest is to stay on.
	Final                   string  `json:"final,omitempty"`
	ChangedBytesPerSecond   int64   `json:"changed_bytes_per_second,omitempty"`
	ExpectedDowntimeSeconds float64 `json:"expected_downtime_seconds,omitempty"`
	DowntimeSeconds         float64 `json:"downtime_seconds,omitempty"`
	OffSeconds              float64 `json:"off_seconds,omitempty"`
}

// The stages of --final.
const (
	finalPasses   = "passes"
	finalShutdown = "shutdown"
	finalLast     = "last-pass"
	FinalDone     = "done"
)

var finalPhrases = map[string]string{
	finalPasses:   "is to shut down once the last pass would be short",
	finalShutdown: "has been asked to shut down",
	finalLast:     "is off, and the last pass is owed",
	FinalDone:     "was off for the last pass",
}

// TakeGroup describes the group in dir, with its jobs added up. process is nil for one
// that is not running. Its Progress counts only while none of the jobs is at work.
func TakeGroup(dir string, state *recovery.GroupState, process *Process) *Snapshot {
	record := state.Record
	s := &Snapshot{history: groupHistory(state), Status: Status{
		Version: Version, Job: record.ID, Journal: dir, Created: record.Created, Pass: uint32(max(record.Begun, 1)), Durable: true, VM: vmOf(state),
		Source: Side{URI: record.Disks[0].Name}, Destination: Side{URI: record.Disks[1].Name},
	}}
	for i := range record.Members {
		s.add(takeMember(dir, state, i, process), state.InPass(i) || !record.Asked)
	}
	if s.Percent = Percent(s.ConfirmedBytes, s.SizeBytes, state.Finished()); state.Finished() {
		s.Completed, s.Pending = record.Completed, when(record.Verifying, "verify")
	} else if record.Asked && record.Begun == record.Complete && record.Begun > 0 {
		s.Pending = "sync"
	}
	if process != nil {
		s.groupRunning(state, process)
	} else {
		s.groupResting(state)
	}
	return s
}

func takeMember(dir string, state *recovery.GroupState, i int, process *Process) *Snapshot {
	member, job := &state.Record.Members[i], state.Jobs[i]
	if job == nil {
		job = &journal.State{Job: journal.Job{Disks: [2]journal.Disk{1: member.Destination}, Length: member.Size, BlockSize: journal.BlockSize}}
	}
	var own *Process
	if process != nil && state.Progress != nil && state.Active == i {
		own = &Process{PID: process.PID, Progress: *state.Progress, Sharing: process.Sharing}
	}
	disk := Take(journal.MemberDir(dir, i), job, nil, own)
	disk.Name, disk.Next = member.Name, ""
	if own == nil && process != nil && state.Record.Asked && (!state.InPass(i) || !job.Finished()) {
		disk.State = Queued
	}
	return disk
}

// add takes in a disk. What it has done counts only if that was in the group's pass.
func (s *Snapshot) add(disk *Snapshot, inPass bool) {
	s.disks, s.Disks = append(s.disks, disk), append(s.Disks, disk.Status)
	s.SizeBytes += disk.SizeBytes
	s.BadBytes += disk.BadBytes
	s.RescuedBytes += disk.RescuedBytes
	s.DamagedBytes += disk.DamagedBytes
	s.Source.Reconnects += disk.Source.Reconnects
	s.Destination.Reconnects += disk.Destination.Reconnects
	s.Durable = s.Durable && disk.Durable
	if inPass {
		s.ConfirmedBytes += disk.ConfirmedBytes
		s.ReadBytes += disk.ReadBytes
		s.WrittenBytes += disk.WrittenBytes
		s.ZeroedBytes += disk.ZeroedBytes
		s.ReplayedBytes += disk.ReplayedBytes
	}
}

func (s *Snapshot) groupRunning(state *recovery.GroupState, process *Process) {
	s.State, s.Next, s.history = Running, text.Command("status", "--wait", "--journal", s.Journal), process.History
	if state.Progress == nil {
		s.Live = &Live{PID: process.PID, Activity: scheduler.Prepare.String(), WorkPercent: s.Percent, RateCap: process.Progress.Rate, Sharing: process.Sharing}
		return
	}
	active := s.disks[state.Active]
	s.Live, s.State, s.BytesPerSecond = new(*active.Live), active.State, active.BytesPerSecond
	s.Source, s.Destination = s.Source.linkedAs(active.Source), s.Destination.linkedAs(active.Destination)
	if state.Active == len(s.disks)-1 {
		s.ETASeconds = active.ETASeconds
	}
	// The disks take turns, in their order.
	var before int64
	for _, disk := range s.disks[:state.Active] {
		before += disk.SizeBytes
	}
	s.Live.DoneBytes, s.Live.TotalBytes = before+s.Live.DoneBytes, s.SizeBytes
	s.Live.WorkPercent = Percent(before+int64(float64(active.SizeBytes)*active.Live.WorkPercent/100), s.SizeBytes, false)
	if !s.Checking() && s.ConfirmedBytes == s.SizeBytes { // the seal goes back to the first
		s.Live.WorkPercent = s.Percent
	}
}

func (s Side) linkedAs(active Side) Side {
	active.URI, active.Reconnects = s.URI, s.Reconnects
	return active
}

func (s *Snapshot) groupResting(state *recovery.GroupState) {
	s.State, s.Next = Interrupted, text.Command("resume", "--journal", s.Journal)
	switch {
	case !state.Finished() && state.Record.Error != "":
		s.State, s.Error = Failed, new(state.Record.Error)
	case !state.Finished():
	case s.Pending != "":
		s.State = Complete
	case s.DamagedBytes > 0 && state.Record.Move.Done:
		s.State, s.Next = Complete, text.Command("sync", "--final", "--journal", s.Journal)
	case s.DamagedBytes > 0:
		s.State, s.Next = Complete, text.Command("sync", "--journal", s.Journal)
	default:
		s.State, s.Next = Complete, ""
	}
}

func vmOf(state *recovery.GroupState) *VM {
	record, move := state.Record, &state.Record.Move
	vm := &VM{CompletePass: record.Complete}
	switch {
	case move.Done:
		vm.Final, vm.OffSeconds = FinalDone, record.Completed.Sub(move.Off).Seconds()
		vm.DowntimeSeconds = record.Completed.Sub(cmp.Or(move.Pressed, move.Off)).Seconds()
		return vm
	case !move.Asked:
	case !move.Off.IsZero():
		vm.Final = finalLast
	case !move.Pressed.IsZero():
		vm.Final = finalShutdown
	default:
		vm.Final = finalPasses
	}
	vm.ChangedBytesPerSecond, vm.ExpectedDowntimeSeconds = state.Outlook.ChangedBytesPerSecond, state.Outlook.Takes.Seconds()
	return vm
}

// Downtime says for how long a guest that has moved was down.
func (v *VM) Downtime() string {
	if v.DowntimeSeconds == v.OffSeconds {
		return seconds(v.OffSeconds) + " since the guest was found off"
	}
	return fmt.Sprintf("%s, of which the guest took %s to shut down", seconds(v.DowntimeSeconds), seconds(v.DowntimeSeconds-v.OffSeconds))
}

func seconds(n float64) string { return units.Elapsed(time.Duration(n * float64(time.Second))) }

func groupHistory(state *recovery.GroupState) []journal.Note {
	history := slices.Clone(state.Record.History)
	for i, job := range state.Jobs {
		if job == nil {
			continue
		}
		for _, note := range job.History {
			history = append(history, recovery.NoteOf(state.Record.Members[i].Name, note))
		}
	}
	slices.SortStableFunc(history, func(a, b journal.Note) int { return a.Time.Compare(b.Time) })
	return history
}

// Outline returns a job that stands for a group in the user's list.
func Outline(state *recovery.GroupState) *journal.State {
	s, record := TakeGroup("", state, nil), state.Record
	outline := &journal.State{History: s.history}
	outline.Apply(&journal.Event{Kind: journal.Define, Job: &journal.Job{
		ID: record.ID, Created: record.Created, Disks: record.Disks, Dir: record.Dir, Options: record.Options,
		Length: s.SizeBytes, BlockSize: journal.BlockSize, Pass: s.Pass, Prepared: state.Finished(),
	}})
	if state.Finished() {
		outline.Apply(&journal.Event{Kind: journal.Confirm, Span: outline.Job.Blocks(), Content: journal.Summed})
	}
	outline.Course.Completed, outline.Course.Check.Asked = s.Completed, s.Pending == "verify"
	outline.Summary = journal.Summary{ReadBytes: s.ReadBytes, WrittenBytes: s.WrittenBytes, ZeroedBytes: s.ZeroedBytes, Volatile: !s.Durable}
	return outline
}

// group has the rows that only a VM has.
func (p *page) group(s *Status) {
	if s.VM == nil {
		return
	}
	for i, disk := range s.Disks {
		p.row(when(i == 0, "Disks"), fmt.Sprintf("%s: %s, %.1f%% of %s, to %s", disk.Name, disk.State, disk.Percent, units.Bytes(disk.SizeBytes), disk.Destination.URI))
	}
	p.row("Guest", join(finalPhrases[s.VM.Final], when(s.VM.ChangedBytesPerSecond > 0, "changes "+units.Bytes(s.VM.ChangedBytesPerSecond)+"/s")))
	p.row("Downtime", when(s.VM.ExpectedDowntimeSeconds > 0, "up to "+seconds(s.VM.ExpectedDowntimeSeconds)+" is expected, beside the guest's own shutdown"))
	p.row("Downtime", when(s.VM.Final == FinalDone, s.VM.Downtime()))
}
