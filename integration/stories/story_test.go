package stories

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"nbdcpy/integration/internal/testbed"
)

const diskBytes = 4 * testbed.MiB

type disk struct {
	*testbed.Disk
	kind
}

// story is a plot as it is being acted out.
type story struct {
	*testbed.Site
	src, dst disk
	// login has the flags that a new job needs for the far host.
	login []string
	// content is what the source holds, and changes are the offsets written there since the last success.
	content []byte
	changes []int64
	// listed says that the job may still go by a list, which any further change would make untrue.
	listed bool
	// settled says that the last command was a successful copy, and that the destination is untouched since.
	settled bool
	// truncated says that the destination's file was cut short, and has not been replaced.
	truncated bool
	// suspended is the command during which an event is happening, if any.
	suspended *testbed.Process
	told      []string
}

func tell(b *testbed.Bed, seed uint64) {
	b.Rand = rand.New(rand.NewPCG(seed, 0))
	p, s := drawPlot(b.Rand), &story{Site: testbed.NewSite(b), content: b.Noise(diskBytes)}
	defer func() { // go test shows this for a failure, and with -v
		b.Logf("the story:\n%s\nTo replay it: go test ./integration/stories -seed %d", strings.Join(s.told, "\n"), seed)
	}()
	if p.from.sudo || p.to.sudo {
		s.say("the far end runs under sudo")
		s.UseCloud()
		s.login = []string{"--remote-sudo"}
	}
	s.src, s.dst = disk{s.Disk(p.from.DiskKind, s.content), p.from}, disk{s.Disk(p.to.DiskKind, b.Noise(diskBytes)), p.to}
	s.say("from %s to %s", p.from.Name, p.to.Name)
	if p.fresh && p.to.made {
		s.say("the destination does not exist")
		s.deleteDestination()
	}
	for _, step := range p.steps {
		s.act(step)
	}
	s.mendDestination()
	if code := s.act(step{command: lastCommand}); code != testbed.OK {
		b.Errorf("the job cannot be started again")
	}
}

func (s *story) say(format string, args ...any) {
	s.told = append(s.told, fmt.Sprintf(format, args...))
}

// act runs a step, holds its command to the rules, and returns the exit code.
func (s *story) act(step step) int {
	words := strings.Fields(step.words)
	if step.more != nil {
		words = append(words, step.more(s)...)
	}
	s.say("nbdcpy %s", step.words)
	s.settled = false
	if step.during != nil && !step.during.visible(s) {
		step.during = nil
	}

	var p *testbed.Process
	inTime, killed := true, false
	if step.during == nil && step.ending == 0 {
		p = s.start(words, uncapped)
	} else if p = s.start(words, holding); s.hold(p, step.moment) {
		inTime, killed = s.disturb(p, step), step.ending == syscall.SIGKILL
	}
	code := p.Wait()
	s.say("  exit %d", code)
	if !documented(code) && (code != -1 || !killed) {
		s.Fatalf("exit code %d is not documented:\n%s", code, p.Output())
	}
	if code == testbed.OK && !step.onlyLooks && inTime {
		s.expectEqualDisks()
	}
	if step.after != nil && step.after.visible(s) {
		s.say("%s", step.after.name)
		step.after.happen(s)
	}
	return code
}

// disturb brings a step's event and ending upon a held command. It reports false if the event
// may have come after the command's last look at its disks, which excuses an exit 0.
func (s *story) disturb(p *testbed.Process, step step) (inTime bool) {
	inTime = true
	if step.during != nil {
		s.say("  %s, %s", step.moment.name, step.during.name)
		p.Suspend()
		s.suspended = p
		step.during.happen(s)
		s.suspended = nil
		p.Continue()
		if inTime = s.live().hasWorkLeft(); !inTime {
			s.say("  by then it has no work left")
		}
	}
	if step.ending == 0 {
		s.throttle(p, uncapped)
		return inTime
	}
	s.say("  %s, %s", step.moment.name, unix.SignalName(step.ending))
	// A killed process's helpers keep their locks for a moment, which a user would not notice.
	helpers := p.Children()
	_ = p.Cmd.Process.Signal(step.ending) // the event may have ended it
	p.Wait()
	s.AwaitDead(helpers)
	return inTime
}

func (s *story) expectEqualDisks() {
	if !testbed.Exists(s.dst.Path) {
		s.Fatalf("exit 0 with no destination")
	}
	s.dst.Holds(s.content)
	s.src.Holds(s.content)
	s.settled, s.listed, s.changes = true, false, nil
}

// mendDestination does what is left to the user: it makes anew a file that nbdcpy cannot.
func (s *story) mendDestination() {
	_, err := os.Stat(s.dst.Path)
	if err != nil && !s.dst.made || err == nil && s.truncated && !s.dst.resized {
		s.say("the destination is made anew")
		s.dst.Replace(make([]byte, diskBytes))
	}
}

func (s *story) bothDisks() []string { return testbed.Between(s.src.Disk, s.dst.Disk, s.login...) }

// listOfChanges makes one more change where it may, and returns a file that lists them all.
func (s *story) listOfChanges() []string {
	if s.mayWriteSource() {
		s.say("the source is written")
		s.writeSource()
	}
	s.listed = true
	list := "[]"
	if len(s.changes) > 0 {
		list = ""
	}
	for _, offset := range s.changes {
		list += fmt.Sprintln(offset, changeBytes)
	}
	return []string{s.File(".list", list)}
}
