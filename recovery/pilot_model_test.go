package recovery

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

// blocks is a disk. Each write stores a number that no other has.
type blocks []int

// modelQEMU keeps bitmaps as QEMU does: each records from the instant of its pass, in memory.
type modelQEMU struct {
	*story
	disks   []blocks
	files   []string
	guest   transport.Guest
	bitmaps map[int64]map[[2]int]bool // by pass, then by disk and block
	instant *modelInstant
	// pressed is set while the guest shuts down, and held while QEMU would outlast that.
	pressed, held bool
	begins        int
}

type modelInstant struct {
	pass  transport.VMPass
	disks []blocks
	dirty map[[2]int]bool
	// touched is set once the guest has run, and broken once the scratch file was full.
	touched, broken bool
}

func cloneDisks(disks []blocks) (clone []blocks) {
	for _, disk := range disks {
		clone = append(clone, slices.Clone(disk))
	}
	return clone
}

func diskName(i int) string { return fmt.Sprint("vd", i) }

func (q *modelQEMU) write() {
	disk := q.rand.IntN(len(q.disks))
	block := q.rand.IntN(len(q.disks[disk]))
	q.writes++
	q.disks[disk][block] = q.writes
	for _, bitmap := range q.bitmaps {
		bitmap[[2]int{disk, block}] = true
	}
}

// restart loses all that was in memory, and sees nothing of what was written meanwhile.
func (q *modelQEMU) restart() {
	q.bitmaps, q.instant, q.guest, q.pressed, q.held = map[int64]map[[2]int]bool{}, nil, transport.GuestRunning, false, false
	q.write()
}

func (q *modelQEMU) Describe(context.Context) (seen transport.VMState, err error) {
	err = q.call("describe", func() error {
		seen = transport.VMState{}
		seen.Guest = q.guest
		for i, disk := range q.disks {
			seen.Disks = append(seen.Disks, transport.VMDisk{Name: diskName(i), Size: int64(len(disk)) * journal.BlockSize, File: q.files[i]})
		}
		return nil
	})
	return seen, err
}

func (q *modelQEMU) Begin(_ context.Context, r transport.PassRequest) (pass transport.VMPass, err error) {
	err = q.call(fmt.Sprint("begin ", r), func() error {
		q.require(q.stored.Begun == r.Number && q.stored.Standing, "pass %d is begun before it is recorded", r.Number)
		if q.instant != nil && q.instant.pass.Number == r.Number {
			return q.find(r.Number, &pass)
		}
		q.require(q.instant == nil, "an earlier instant is left standing")
		q.begins++
		pass = transport.VMPass{PassRequest: r, Off: q.guest == transport.GuestOff}
		dirty, known := q.bitmaps[r.Since]
		for i, disk := range q.disks {
			end, err := transport.ParseEndpoint([]string{fmt.Sprintf("nbd://qemu/%d-%d", q.begins, i)})
			q.require(err == nil, "%v", err)
			pass.Disks = append(pass.Disks, transport.PassDisk{Name: diskName(i), Size: int64(len(disk)) * journal.BlockSize, Endpoint: end})
			if known {
				pass.Disks[i].Bitmap = "changed"
			}
		}
		q.require(known || r.Since == 0 || q.restarts > 0 || q.removed, "the changes since pass %d were dropped too soon", r.Since)
		q.instant = &modelInstant{pass: pass, disks: cloneDisks(q.disks), dirty: maps.Clone(dirty)}
		q.bitmaps[r.Number], q.instants[r.Number] = map[[2]int]bool{}, q.instant.disks
		return q.find(r.Number, &pass)
	})
	return pass, err
}

func (q *modelQEMU) find(number int64, pass *transport.VMPass) error {
	if q.instant == nil || q.instant.pass.Number != number || q.instant.broken {
		return transport.ErrPassLost
	}
	*pass = q.instant.pass
	pass.Disks = slices.Clone(pass.Disks)
	return nil
}

func (q *modelQEMU) Find(_ context.Context, number int64) (pass transport.VMPass, err error) {
	err = q.call("find", func() error { return q.find(number, &pass) })
	return pass, err
}

func (q *modelQEMU) End(_ context.Context, number int64, complete bool) error {
	return q.call(fmt.Sprint("end ", number, complete), func() error {
		q.require(complete == (q.stored.Complete == number), "pass %d is ended otherwise than it is recorded", number)
		if q.instant != nil && q.instant.pass.Number == number {
			q.instant = nil
		}
		maps.DeleteFunc(q.bitmaps, func(pass int64, _ map[[2]int]bool) bool {
			return complete && pass < number || !complete && pass == number
		})
		return nil
	})
}

func (q *modelQEMU) Changed(_ context.Context, since int64) (map[string]int64, error) {
	changed := map[string]int64{}
	return changed, q.call("changed", func() error {
		for at := range q.bitmaps[since] {
			changed[diskName(at[0])] += journal.BlockSize
		}
		return nil
	})
}

func (q *modelQEMU) Shutdown(context.Context) error {
	return q.call("shutdown", func() error {
		q.require(q.stored.Move.Asked && !q.stored.Move.Pressed.IsZero(), "the guest is shut down with no record of it")
		q.pressed, q.held = q.guest == transport.GuestRunning, true
		return nil
	})
}

func (q *modelQEMU) CancelShutdown(context.Context) error {
	return q.call("cancel shutdown", func() error { q.held = false; return nil })
}

func (q *modelQEMU) StayedOff(_ context.Context, number int64) (stayed bool, err error) {
	err = q.call("stayed off", func() error {
		if err := q.find(number, new(transport.VMPass)); err != nil {
			return err
		}
		if stayed = q.instant.pass.Off && !q.instant.touched; stayed {
			q.lastState = cloneDisks(q.disks)
		}
		return nil
	})
	return stayed, err
}

func (q *modelQEMU) Remove(context.Context) error {
	return q.call("remove", func() error {
		clear(q.bitmaps)
		q.instant, q.held, q.removed = nil, false, true
		return nil
	})
}

func (*modelQEMU) Close() error { return nil }

// modelJobs copy as a job does: a bitmap spares the blocks that the pass before has confirmed.
type modelJobs struct {
	*story
	states []*journal.State
	copies []blocks
}

func (j *modelJobs) job(member int) *journal.State { return j.states[member] }

func (j *modelJobs) rehearse(context.Context, int, transport.PassDisk) error {
	return j.step("rehearse", func() error { return nil })
}

func (j *modelJobs) recall(context.Context, int) error {
	return j.step("recall", func() error { return nil })
}

func (j *modelJobs) copy(_ context.Context, member int, disk transport.PassDisk) error {
	if state := j.states[member]; state == nil || !readsFrom(state, disk.Endpoint) {
		if err := j.step("enter "+disk.Name, func() error { j.enter(member, disk); return nil }); err != nil {
			return err
		}
	}
	state := j.states[member]
	for n := range state.Job.Blocks().End {
		if state.ConfirmedAt(n) {
			continue
		}
		if err := j.step(fmt.Sprint("copy ", disk.Name, " ", n), func() error { return j.copyBlock(member, n, disk.Endpoint) }); err != nil {
			return err
		}
	}
	return nil
}

func (j *modelJobs) enter(member int, disk transport.PassDisk) {
	if j.states[member] == nil {
		j.states[member] = new(journal.State)
	}
	state := j.states[member]
	state.Apply(&journal.Event{Kind: journal.Define, Job: &journal.Job{
		Disks: [2]journal.Disk{{Words: disk.Endpoint.Address(), Size: disk.Size}}, Length: disk.Size,
		BlockSize: journal.BlockSize, Prepared: true, Pass: state.Job.Pass + 1, Bitmap: disk.Bitmap,
	}})
	for int64(len(j.copies[member])) < state.Job.Blocks().End {
		j.copies[member] = append(j.copies[member], 0)
	}
}

func (j *modelJobs) copyBlock(member int, n int64, source transport.Endpoint) error {
	state, instant := j.states[member], j.qemu.instant
	if instant == nil || instant.pass.Disks[member].Endpoint.String() != source.String() {
		return scheduler.Classify(scheduler.ErrUnfinished, errors.New("the export cannot be read"))
	}
	mark, _ := state.Marks.At(n)
	if state.Job.Bitmap == "" || mark.Content != journal.Summed || mark.Pass+1 != state.Job.Pass || instant.dirty[[2]int{member, int(n)}] {
		if j.copies[member][n] = instant.disks[member][n]; instant.broken { // it goes on answering
			j.copies[member][n] = j.qemu.disks[member][n]
		}
	}
	state.Apply(&journal.Event{Kind: journal.Confirm, Span: journal.Span{Start: n, End: n + 1}, Content: journal.Summed})
	return nil
}
