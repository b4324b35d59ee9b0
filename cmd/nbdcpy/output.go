package main

import (
	"fmt"
	"os"

	"nbdcpy/cmd/internal/text"
)

// The verbs that only ask or tell a job print through these. The others have a report.Reporter.

func output(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	_, err := os.Stdout.Write(p)
	return err
}

func outputf(format string, args ...any) error { return output(fmt.Appendf(nil, format, args...)) }

func inform(message string) { fmt.Fprintln(os.Stderr, "nbdcpy:", text.Escape(message)) }

func warn(message string) { inform("warning: " + message) }
