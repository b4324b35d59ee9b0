package recovery

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"

	"nbdcpy/journal"
	"nbdcpy/scheduler"
	"nbdcpy/transport"
)

var (
	vmSeeds = flag.Uint64("vm-seeds", 40, "how many stories of a VM to play")
	vmSeed  = flag.Uint64("vm-seed", 1, "the first of them")
)

// story plays a user's commands against a model of a VM and of its jobs. Its seed fixes all but the step at which the process dies.
type story struct {
	t    *testing.T
	rand *rand.Rand
	qemu *modelQEMU
	jobs *modelJobs
	now  time.Time

	stored         *journal.Group
	steps, crashAt int
	dead           bool
	kill           context.CancelFunc
	trace          []string

	// accidents is how many are yet to come.
	accidents, restarts, writes int
	// removed is set once the VM was told to drop all, and strange once it has other disks than the group's.
	removed, strange bool
	// instants has the disks by pass, and lastState as the guest was last known to have left them.
	instants  map[int64][]blocks
	lastState []blocks
}

func newStory(t *testing.T, seed uint64, crashAt int) *story {
	s := &story{t: t, rand: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), crashAt: crashAt, instants: map[int64][]blocks{}}
	s.trace, s.accidents = []string{fmt.Sprintf("-vm-seed %d, with a crash at step %d", seed, crashAt)}, s.rand.IntN(5)
	s.qemu, s.jobs, s.stored = &modelQEMU{story: s}, &modelJobs{story: s}, &journal.Group{Asked: true}
	for i := range 1 + s.rand.IntN(3) {
		s.qemu.disks, s.qemu.files = append(s.qemu.disks, make(blocks, 2+s.rand.IntN(4))), append(s.qemu.files, diskName(i))
		s.jobs.states, s.jobs.copies = append(s.jobs.states, nil), append(s.jobs.copies, nil)
		s.stored.Members = append(s.stored.Members, journal.Member{Name: diskName(i), File: diskName(i)})
	}
	s.qemu.restart()
	return s
}

func (s *story) require(holds bool, format string, args ...any) {
	if !holds {
		s.t.Fatalf("%s\n%s", strings.Join(s.trace, "\n"), fmt.Sprintf(format, args...))
	}
}

// step has an effect unless the process is dead. That may die just before it, or just after.
func (s *story) step(name string, effect func() error) error {
	if s.pass(); s.dead {
		return scheduler.ErrStopped
	}
	s.trace = append(s.trace, name)
	err := effect()
	if s.pass(); s.dead {
		return scheduler.ErrStopped
	}
	return err
}

// call is a step across a link, which may lose the question or the answer.
func (s *story) call(name string, effect func() error) error {
	return s.step(name, func() error {
		if s.accidents == 0 || s.rand.IntN(30) > 0 {
			return effect()
		}
		if s.rand.IntN(2) == 0 {
			_ = effect()
		}
		return errors.New("the link is cut")
	})
}

// pass lets a moment go by.
func (s *story) pass() {
	if s.steps++; s.steps == s.crashAt {
		s.dead, s.trace = true, append(s.trace, "CRASH")
		s.kill()
	}
	s.require(s.steps < 100_000, "it never ends")
	q := s.qemu
	if s.now = s.now.Add(100 * time.Millisecond); q.guest == transport.GuestRunning {
		if s.rand.IntN(4) == 0 {
			q.write()
		}
		if q.instant != nil {
			q.instant.touched = true
		}
		if q.pressed && q.held && s.rand.IntN(4) == 0 {
			q.write()
			q.guest, q.pressed = transport.GuestOff, false
		}
	}
	if s.accidents > 0 && s.rand.IntN(50) == 0 {
		s.accidents--
		s.trace = append(s.trace, "ACCIDENT: "+s.accident())
	}
}

func (s *story) accident() string {
	switch q, kind := s.qemu, s.rand.IntN(12); {
	case q.guest == transport.GuestOff && kind < 8:
		if q.write(); q.instant != nil {
			q.instant.touched = true
		}
		if kind < 4 {
			q.guest = transport.GuestRunning
			return "the guest comes back"
		}
		return "the guest runs for a moment"
	case kind < 4 && q.instant != nil:
		q.instant.broken = true
		return "the scratch file is full"
	case kind < 8:
		s.restarts++
		q.restart()
		return "QEMU restarts"
	case kind < 10 && q.guest == transport.GuestRunning:
		q.disks[0] = append(q.disks[0], 0)
		return "a disk grows"
	case kind == 10 && q.guest == transport.GuestRunning:
		q.disks, q.files, s.strange = append(q.disks, make(blocks, 1)), append(q.files, "new"), true
		return "a disk is added"
	}
	return "none"
}

// command is one process.
func (s *story) command(r GroupRequest) error {
	ctx, kill := context.WithCancel(context.Background())
	defer kill()
	s.dead, s.kill, s.trace = false, kill, append(s.trace, fmt.Sprintf("COMMAND %+v", r))
	p := &pilot{
		vm: s.qemu, disks: s.jobs, record: s.stored, tuning: scheduler.Tuning{Timeout: time.Second}, watch: time.Hour,
		foresaw: func(Outlook) {}, now: func() time.Time { return s.now },
		sleep: func(_ context.Context, d time.Duration) error {
			return s.step("sleep", func() error { s.now = s.now.Add(d); return nil })
		},
		store: func(g *journal.Group) error {
			return s.step("store", func() error { s.stored = g.Clone(); return nil })
		},
	}
	r.MaxDowntime = time.Minute
	report, err := p.do(ctx, r)
	if s.trace = append(s.trace, fmt.Sprint("RESULT ", err)); s.dead {
		return scheduler.ErrStopped
	}
	s.require(report.Sealed() == (err == nil), "only a success is sealed")
	return err
}

// ask gives a command, and resumes it as a user would. It reports false for one that is rightly refused.
func (s *story) ask(r GroupRequest) bool {
	before := s.stored.Begun
	for attempt := 0; ; attempt++ {
		next := r
		if attempt > 0 && s.stored.Move.Asked == r.Final && (s.stored.Asked || s.stored.Begun > before) {
			next = GroupRequest{Verb: Resume}
		}
		switch err := s.command(next); {
		case errors.Is(err, ErrOtherDisks):
			s.require(s.strange, "the VM's own disks are refused")
			return false
		case errors.Is(err, ErrOutdated):
			s.require(s.stored.Move.Done, "a move that is not done is outdated")
			return false
		case err != nil:
			s.require(attempt < 10 && (errors.Is(err, scheduler.ErrUnfinished) || errors.Is(err, scheduler.ErrStopped)), "it ends in %v", err)
			continue
		}
		s.require(s.stored.Complete > before, "no new pass was made")
		s.require(reflect.DeepEqual(s.jobs.copies, s.instants[s.stored.Complete]), "the copies %v are not the instant %v", s.jobs.copies, s.instants[s.stored.Complete])
		s.require(!r.Final || reflect.DeepEqual(s.jobs.copies, s.lastState), "the copies %v are not the guest's last state %v", s.jobs.copies, s.lastState)
		s.require(s.qemu.instant == nil && len(s.qemu.bitmaps) <= 1, "the VM is left with an instant, or with %d bitmaps", len(s.qemu.bitmaps))
		return true
	}
}

func (s *story) play() {
	syncs := s.rand.IntN(4)
	goesOn := s.ask(GroupRequest{Verb: Run, Final: syncs == 0})
	for i := 1; goesOn && i <= syncs; i++ {
		goesOn = s.ask(GroupRequest{Verb: Sync, Final: i == syncs})
	}
}

func TestACrashAtEveryStepOfAVMsPassesEndsInOneInstantOrARefusal(t *testing.T) {
	for seed := *vmSeed; seed < *vmSeed+*vmSeeds; seed++ {
		whole := newStory(t, seed, 0)
		whole.play()
		for crashAt := 1; crashAt <= whole.steps; crashAt++ {
			newStory(t, seed, crashAt).play()
		}
	}
}

func TestTheNextPassIsNeverExpectedToBeShorterThanTheLast(t *testing.T) {
	const mib = journal.BlockSize
	var a approach
	for _, pass := range []struct {
		took      time.Duration
		owed      int64
		takes     time.Duration
		shrinking bool
	}{
		{100 * time.Second, 200 * mib, 100 * time.Second, true},
		{20 * time.Second, 40 * mib, 20 * time.Second, true},
		{4 * time.Second, 40 * mib, 4 * time.Second, false},
		{4 * time.Second, 400 * mib, 40 * time.Second, false},
		{time.Second, 0, time.Second, true},
		{time.Second, 0, time.Second, false},
	} {
		if takes, shrinking := a.weigh(pass.took, pass.owed, 1000*mib); takes != pass.takes || shrinking != pass.shrinking {
			t.Errorf("after %+v: %v, shrinking %t", pass, takes, shrinking)
		}
	}
}
