// Package report is all that a job's process prints: its log, its progress,
// and its outcome, for people or as JSON lines.
package report

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"nbdcpy/cmd/internal/status"
	"nbdcpy/cmd/internal/text"
	"nbdcpy/journal"
)

// queueLength bounds the output that waits for a slow reader.
const queueLength = 256

// Config says what to print, and where.
type Config struct {
	Stdout, Stderr io.Writer
	// Screen describes Stderr, and is asked again after a resize.
	Screen func() text.Screen

	JSON, Quiet, Verbose bool
	LogFormat            string
	// Progress asks for progress every second even if Stderr is no terminal.
	Progress bool
	// Percentages, if set, gets a line "N/100" whenever N grows.
	Percentages io.Writer
}

// Standard returns the configuration for this process's own output.
func Standard() Config {
	return Config{Stdout: os.Stdout, Stderr: os.Stderr, Screen: func() text.Screen { return text.ScreenOf(os.Stderr) }}
}

// Reporter prints on a goroutine of its own, so that a reader who has stalled or
// left never holds up a copy. Its methods may be called concurrently until Close.
type Reporter struct {
	queue chan func()
	done  sync.WaitGroup

	// The rest belongs to the goroutine.
	config   Config
	log      *zap.Logger
	detached bool
	progress progress
	lost     bool
}

// New starts a reporter.
func New(config Config) *Reporter {
	r := &Reporter{queue: make(chan func(), queueLength), config: config, progress: progress{percent: -1}}
	r.log = r.newLogger()
	r.done.Go(func() {
		for {
			select {
			case task, ok := <-r.queue:
				if !ok {
					return
				}
				task()
			case now := <-r.progress.ticks:
				r.tick(now)
			}
		}
	})
	return r
}

// Close returns once everything is printed.
func (r *Reporter) Close() {
	r.queue <- r.unfollow
	close(r.queue)
	r.done.Wait()
}

// LostResult reports, after Close, that a command has succeeded and could not print what it was run for.
func (r *Reporter) LostResult() bool { return r.lost }

// offer drops task if the queue is full. The journal has the history anyway.
func (r *Reporter) offer(task func()) {
	select {
	case r.queue <- task:
	default:
	}
}

func (r *Reporter) newLogger() *zap.Logger {
	level := zap.InfoLevel
	if r.config.Verbose {
		level = zap.DebugLevel
	} else if r.config.Quiet {
		level = zap.ErrorLevel
	}
	keys := zapcore.EncoderConfig{MessageKey: "message", ConsoleSeparator: " ", EncodeDuration: zapcore.StringDurationEncoder}
	encoder := zapcore.NewConsoleEncoder
	if r.structured() || r.detached || r.config.Verbose {
		keys.TimeKey, keys.EncodeTime = "time", zapcore.ISO8601TimeEncoder
	}
	if r.structured() {
		keys.LevelKey, keys.EncodeLevel, encoder = "level", zapcore.LowercaseLevelEncoder, zapcore.NewJSONEncoder
	}
	// A log that cannot be written has nowhere to say so.
	return zap.New(zapcore.NewCore(encoder(keys), zapcore.AddSync(r.config.Stderr), level), zap.ErrorOutput(zapcore.AddSync(io.Discard)))
}

func (r *Reporter) structured() bool { return r.config.LogFormat == "json" }

// say logs a message. Its fields are for the JSON log: the message says it all.
func (r *Reporter) say(level zapcore.Level, message string, fields ...zap.Field) {
	if !r.log.Core().Enabled(level) {
		return
	}
	r.eraseBar()
	if !r.structured() {
		message, fields = "nbdcpy: "+text.Escape(message), nil
	}
	r.log.Log(level, message, fields...)
}

// emit prints a JSON line, if they were asked for. Its error matters only for a result that the exit code does not tell.
func emit[Line any](r *Reporter, line Line) error {
	if !r.config.JSON {
		return nil
	}
	r.eraseBar()
	return status.NewEncoder(r.config.Stdout).Encode(line)
}

// SetLogFormat changes Config.LogFormat.
func (r *Reporter) SetLogFormat(format string) {
	r.queue <- func() {
		r.config.LogFormat = format
		r.log = r.newLogger()
	}
}

// Detach calls redirect once all so far is printed, and waits for it. From then
// on there is no progress, and everything goes to the writer that it returns.
func (r *Reporter) Detach(redirect func() io.Writer) {
	done := make(chan struct{})
	defer func() { <-done }()
	r.queue <- func() {
		defer close(done)
		r.eraseBar()
		w := redirect()
		r.config.Stdout, r.config.Stderr, r.detached = w, w, true
		r.log = r.newLogger()
	}
}

// Note reports a line of history. It never blocks.
func (r *Reporter) Note(note journal.Note) {
	r.offer(func() {
		level, message := zap.DebugLevel, Sentence(status.EventOf(note))
		switch note.Topic {
		case "warning", "link-lost", "bad-range", "waiting":
			level = zap.WarnLevel
		case "reconnected":
			level = zap.InfoLevel
		}
		fields := []zap.Field{zap.String("event", note.Topic)}
		if note.Side != "" {
			fields = append(fields, zap.String("side", note.Side))
		}
		r.say(level, message, fields...)
		_ = emit(r, status.EventOf(note))
	})
}

// Sentence puts an event into words, which are not yet escaped.
func Sentence(e status.Event) string {
	topic := strings.ReplaceAll(e.Event, "-", " ")
	parts := []string{topic}
	// Most messages start with their own verb.
	if e.Message != "" && e.Event != "warning" && e.Event != "failed" && e.Event != "link-lost" && e.Event != "bad-range" && e.Event != "waiting" {
		parts = nil
	}
	if e.Side != "" && !strings.Contains(e.Message, e.Side) {
		parts = append([]string{e.Side}, parts...)
	}
	if e.Message != "" {
		parts = append(parts, e.Message)
	}
	return strings.Join(parts, ": ")
}

// Warn reports trouble that does not end the job. It never blocks.
func (r *Reporter) Warn(format string, args ...any) {
	r.Note(journal.Note{Time: time.Now(), Topic: "warning", Text: fmt.Sprintf(format, args...)})
}

// Info logs a message unless quiet. It never blocks.
func (r *Reporter) Info(format string, args ...any) { r.logf(zap.InfoLevel, format, args) }

// Debug logs a message if verbose. It never blocks.
func (r *Reporter) Debug(format string, args ...any) { r.logf(zap.DebugLevel, format, args) }

func (r *Reporter) logf(level zapcore.Level, format string, args []any) {
	message := fmt.Sprintf(format, args...)
	r.offer(func() { r.say(level, message) })
}
