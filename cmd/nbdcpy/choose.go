package main

import (
	"fmt"
	"os"

	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/query"
	"nbdcpy/cmd/internal/text"
)

// choose returns the folder of the job that a command means, and names a job that the user did not.
func choose(list joblist.List, named string, rule query.Rule) (string, error) {
	choice, err := query.Find(list, named, rule)
	if choice.Job != nil {
		fmt.Fprintf(os.Stderr, "nbdcpy: taking %s\n", text.Escape(choice.String()))
	}
	return choice.Dir, err
}
