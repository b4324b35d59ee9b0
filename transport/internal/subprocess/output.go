package subprocess

import (
	"strings"
	"sync"

	"nbdcpy/transport/internal/driver"
)

const (
	outputTailBytes = 2048
	lineJoint       = " | "
)

// tail keeps the end of what is written to it.
type tail struct {
	secrets []string // masked wherever they are repeated

	mu   sync.Mutex
	text []byte
	cut  bool
}

func (t *tail) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, b...)
	if extra := len(t.text) - outputTailBytes; extra > 0 {
		t.text, t.cut = t.text[:copy(t.text, t.text[extra:])], true
	}
	return len(b), nil
}

// String returns the text as one line that is safe to show.
func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	text := maskRepeats(string(t.text), t.cut, t.secrets)
	if t.cut {
		text = "..." + text
	}
	var lines []string
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, driver.Printable(line))
		}
	}
	return strings.Join(lines, lineJoint)
}
