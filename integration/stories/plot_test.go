package stories

import (
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
)

const stepsInAStory = 4

// plot is all that a seed decides. It is drawn beforehand, so that no outcome shifts a later draw.
type plot struct {
	from, to kind
	// fresh says that the destination is missing at first, if nbdcpy can create it.
	fresh bool
	steps []step
}

// step is a command, and what befalls it. Either event may be nil.
type step struct {
	command
	moment        moment
	during, after *event
	ending        syscall.Signal
}

func drawPlot(r *rand.Rand) plot {
	p := plot{from: draw(r, sources), to: draw(r, kinds), fresh: r.IntN(2) == 0}
	for commands := firstCommands; len(p.steps) < stepsInAStory; commands = laterCommands {
		s := step{command: draw(r, commands), ending: draw(r, endings), during: drawEvent(r), after: drawEvent(r)}
		s.moment = draw(r, slices.DeleteFunc(slices.Clone(moments), func(m moment) bool { return !strings.Contains(s.words, m.needs) }))
		p.steps = append(p.steps, s)
	}
	return p
}

func draw[Row any](r *rand.Rand, table []Row) Row { return table[r.IntN(len(table))] }

// drawEvent returns nil half of the time.
func drawEvent(r *rand.Rand) *event {
	if r.IntN(2) == 0 {
		return nil
	}
	return new(draw(r, events))
}
