package sudo

import (
	"io"
	"regexp"
	"strings"
	"sync"

	"nbdcpy/transport/internal/driver"
)

const (
	// prompt is how sudo is to ask. It puts in the user whose password it wants.
	prompt    = "nbdcpy-sudo(%p)"
	keptBytes = 512
)

var promptPattern = regexp.MustCompile(`nbdcpy-sudo\(([^)\n]*)\)`)

// talk is sudo's standard error.
type talk struct {
	prompts chan string

	mu   sync.Mutex
	text []byte
	next io.Writer // once the far end runs
}

func newTalk() *talk { return &talk{prompts: make(chan string, 1)} }

// Write never fails, so that nothing behind it is held up by a login that has gone.
func (t *talk) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.next != nil {
		_, _ = t.next.Write(b)
		return len(b), nil
	}
	t.text = append(t.text, b...)
	if at := promptPattern.FindSubmatchIndex(t.text); at != nil {
		select {
		case t.prompts <- driver.Printable(string(t.text[at[2]:at[3]])):
		default:
		}
		t.text = t.text[:at[0]]
	}
	t.text = t.text[max(len(t.text)-keptBytes, 0):]
	return len(b), nil
}

func (t *talk) forget() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = nil
}

func (t *talk) passOn(w io.Writer) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.next = w
}

// String returns the last words as one line.
func (t *talk) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return driver.Printable(strings.Join(strings.Fields(string(t.text)), " "))
}
