package ssh

import (
	"bytes"
	"os"
	"regexp"
	"strings"
	"sync"
	"time"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
)

const (
	keptBytes = 2048
	// relayInterval keeps the words of a login that fails at once from being shown twice.
	relayInterval = 500 * time.Millisecond
	maxRelayed    = 100 // lines
)

// chatterPattern matches what ssh says only with -v.
var chatterPattern = regexp.MustCompile(`^(debug\d: |OpenSSH_\d|Authenticated to |Transferred: |Bytes per second: )`)

// words keeps the end of what ssh, and the command behind it, have said.
type words struct {
	ended chan struct{}

	mu      sync.Mutex
	text    []byte
	relayed int // bytes of text
}

func (w *words) Write(b []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.text = append(w.text, b...)
	if extra := len(w.text) - keptBytes; extra > 0 {
		w.text, w.relayed = w.text[:copy(w.text, w.text[extra:])], max(w.relayed-extra, 0)
	}
	return len(b), nil
}

func printableLines(text []byte) (lines []string) {
	for _, line := range bytes.FieldsFunc(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		if line = bytes.Trim(line, "@ \t"); len(line) > 0 && !chatterPattern.Match(line) { // ssh frames its warnings in @
			lines = append(lines, driver.Printable(string(line)))
		}
	}
	return lines
}

// String returns the text as one line that is safe to show.
func (w *words) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return oneLine(w.text)
}

// take is String for the text since the last take.
func (w *words) take() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	text := w.text
	w.text, w.relayed = nil, 0
	return oneLine(text)
}

func oneLine(text []byte) string { return strings.Join(printableLines(text), " | ") }

// relay shows new lines until hush is called. They may ask the user to touch a key.
func (w *words) relay(show func(string)) (hush func()) {
	done := make(chan struct{})
	go func() {
		for shown := 0; shown < maxRelayed && !osfile.ClosedWithin(done, relayInterval); {
			w.mu.Lock()
			end := max(bytes.LastIndexByte(w.text, '\n')+1, w.relayed)
			lines := printableLines(w.text[w.relayed:end])
			w.relayed = end
			w.mu.Unlock()
			for _, line := range lines {
				show(line)
				shown++
			}
		}
	}()
	return func() { close(done) }
}

// errorChannel returns both ends of ssh's standard error. It asks for the touch of
// a key only if that is a terminal, so someone who attends gets one.
func errorChannel(attended bool) (ours, theirs *os.File, err error) {
	if attended {
		if ours, theirs, err = osfile.OpenTerminal(); err == nil {
			return ours, theirs, nil
		}
	}
	return os.Pipe()
}
