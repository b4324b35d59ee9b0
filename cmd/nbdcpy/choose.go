package main

import (
	"nbdcpy/cmd/internal/joblist"
	"nbdcpy/cmd/internal/query"
)

// choose returns the folder of the job that a command means, and names a job that the user did not.
func choose(list joblist.List, named string, rule query.Rule) (string, error) {
	choice, err := query.Find(list, named, rule)
	if choice.Job != nil {
		inform("taking " + choice.String())
	}
	return choice.Dir, err
}
