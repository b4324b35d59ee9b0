package stories

import (
	"os"
	"slices"

	"nbdcpy/integration/internal/testbed"
)

// changeBytes is so few that sampling is unlikely to find a change.
const changeBytes = 64

// altered returns the source's content with one change, and the place of that.
func (s *story) altered() (content []byte, offset int64) {
	content, offset = slices.Clone(s.content), s.Rand.Int64N(diskBytes-changeBytes)
	copy(content[offset:], s.Noise(changeBytes))
	return content, offset
}

func (s *story) mayWriteSource() bool { return s.src.timed && !s.listed }

func (s *story) writeSource() {
	content, offset := s.altered()
	s.src.Write(offset, content[offset:][:changeBytes])
	s.content, s.changes = content, append(s.changes, offset)
}

func (s *story) replaceSource() {
	content, offset := s.altered()
	s.src.Replace(content)
	s.content, s.changes = content, append(s.changes, offset)
}

func (s *story) hasDestinationFile() bool { return s.dst.named && testbed.Exists(s.dst.Path) }

func (s *story) writeDestination() {
	content, offset := s.altered()
	s.dst.Write(offset, content[offset:][:changeBytes])
	s.settled = false
}

func (s *story) replaceDestination() {
	content, _ := s.altered()
	s.dst.Replace(content)
	s.settled, s.truncated = false, false
}

func (s *story) deleteDestination() {
	s.Must(os.Remove(s.dst.Path))
	s.settled, s.truncated = false, false
}

// truncateDestination leaves nothing. A cut inside a block, which later writes hide, is a foreign write like any other.
func (s *story) truncateDestination() {
	s.Must(os.Truncate(s.dst.Path, 0))
	s.settled, s.truncated = false, true
}

// runRival has another job copy nearly the same disk to the destination. It may be refused.
func (s *story) runRival() {
	content, _ := s.altered()
	p := s.OtherJob().Start("run", slices.Concat(s.login, []string{s.File(".img", string(content))}, s.dst.AsDestination())...)
	code := p.Wait()
	s.say("    the rival's exit is %d", code)
	if !documented(code) {
		s.Fatalf("exit code %d is not documented:\n%s", code, p.Output())
	}
	if s.settled = false; code == testbed.OK {
		s.dst.Holds(content)
	}
}

// killHelpers kills the far ends and the helper commands, and restarts the stock servers.
func (s *story) killHelpers() {
	s.KillHelpers(s.suspended)
	for _, d := range []disk{s.src, s.dst} {
		if d.Server != nil {
			d.Server.Restart()
		}
	}
}
