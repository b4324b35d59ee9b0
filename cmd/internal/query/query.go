// Package query finds jobs and reads them, whether or not they are running.
package query

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"nbdcpy/cmd/internal/control"
	"nbdcpy/cmd/internal/exit"
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/status"
	"nbdcpy/journal"
	"nbdcpy/recovery"
)

// patience covers the moments in which a job's process holds the journal and is
// not listening: while it loads the journal, and while it exits.
const patience = 5 * time.Second

// Ask puts a request to the job in dir. For one that is not running, live is
// false and the answer comes from the journal, which is closed again on return.
func Ask(list joblist.List, dir string, request control.Request) (answer []byte, live bool, err error) {
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 25*time.Millisecond) {
		if answer, err = inspect(list, dir, request.Form); !errors.Is(err, journal.ErrBusy) {
			return answer, false, err
		}
		asked := time.Now()
		answer, errAsk := control.Ask(dir, request)
		switch {
		case errAsk == nil:
			return answer, true, nil
		case request.Wait && time.Since(asked) > time.Second: // it was killed while we waited
			deadline = time.Now().Add(patience)
		case time.Now().After(deadline):
			return nil, false, fmt.Errorf("%w, and %w", err, errAsk)
		}
		time.Sleep(pause)
	}
}

func inspectGroup(list joblist.List, dir string, form status.Form) ([]byte, error) {
	state, err := recovery.InspectGroup(dir)
	if err != nil {
		return nil, err
	}
	var answer bytes.Buffer
	snapshot := status.TakeGroup(dir, &state, nil)
	snapshot.Overtake(list.Overtaken(dir, state.Record.ID))
	err = snapshot.Write(&answer, form)
	return answer.Bytes(), err
}

func inspect(list joblist.List, dir string, form status.Form) ([]byte, error) {
	if journal.IsGroup(dir) {
		return inspectGroup(list, dir, form)
	}
	var (
		state *journal.State
		data  *status.DataMap
	)
	err := journal.Inspect(dir, func(store *journal.Store) (err error) {
		if state = store.State(); form == status.Brief || form == status.BriefMap {
			data, err = status.ReadDataMap(store)
		}
		return err
	})
	if errors.Is(err, journal.ErrNoJob) {
		if entry, _ := list.Get(dir); entry.Epitaph != nil {
			state, err = completed(&entry), nil
		}
	}
	if err != nil {
		return nil, err
	}
	var answer bytes.Buffer
	if form == status.FullMap || form == status.BriefMap {
		const usualRangeBytes = 28
		answer.Grow(usualRangeBytes * state.Marks.Len())
	}
	snapshot := status.Take(dir, state, data, nil)
	snapshot.Overtake(list.Overtaken(dir, state.Job.ID))
	err = snapshot.Write(&answer, form)
	return answer.Bytes(), err
}

// completed rebuilds the last state of a job from its epitaph.
func completed(entry *joblist.Entry) *journal.State {
	state := &journal.State{Summary: entry.Epitaph.Summary, History: entry.Epitaph.History}
	state.Apply(&journal.Event{Kind: journal.Define, Job: &entry.Job})
	state.Apply(&journal.Event{Kind: journal.Confirm, Span: entry.Job.Blocks(), Content: journal.Summed})
	state.Course.Completed, state.Course.Hash.Sum = entry.Epitaph.Completed, entry.Epitaph.Blkhash
	return state
}

// Decode returns the status that starts an answer, and the lines that follow it.
func Decode(answer []byte) (s status.Status, rest []byte, err error) {
	head, rest, _ := bytes.Cut(answer, []byte("\n"))
	// The lists of the full forms come last, and can be long.
	if fixed, _, full := bytes.Cut(head, []byte(`,"inflight":[`)); full {
		head = append(bytes.Clone(fixed), '}')
	}
	if err := json.Unmarshal(head, &s); err != nil {
		return s, nil, fmt.Errorf("cannot understand the job's answer: %w", err)
	}
	return s, rest, nil
}

// Brief puts a request to the job in dir, and returns its status.
func Brief(list joblist.List, dir string, request control.Request) (s status.Status, live bool, err error) {
	request.Form = status.Brief
	answer, live, err := Ask(list, dir, request)
	if err == nil {
		s, _, err = Decode(answer)
	}
	return s, live, err
}

// ExitCode is the code with which a job ended, or else the one that its state implies.
func ExitCode(s *status.Status) int {
	switch {
	case s.ExitCode != nil:
		return *s.ExitCode
	case s.DamagedBytes > 0, s.Overtaken != "", s.Blocked == status.Unworkable:
		return exit.Differs
	case s.State == status.Complete && s.Pending == "":
		return exit.OK
	}
	return exit.Unfinished
}
