package link

import (
	"fmt"
	"time"
)

// followBreaks reports the breaks that an engine mends by itself. They end no
// generation, so nothing is checked or copied again.
func (l *Link) followBreaks() {
	switch h := &l.Health; {
	case l.state != ready && l.state != checking:
		l.brokenAt = time.Time{}
	case h.Broken != nil:
		if l.Trouble(h.Broken); l.brokenAt.IsZero() {
			l.brokenAt = l.turn.Now.Add(-h.Quiet)
			l.turn.Note("link-lost", l.Side.String(), h.Broken.Error())
		}
	case !l.brokenAt.IsZero() && h.Connections > 0:
		l.totals.Reconnects++
		l.turn.Note("reconnected", l.Side.String(), fmt.Sprintf("reconnected after %s, with nothing lost", l.turn.Now.Sub(l.brokenAt).Round(time.Millisecond)))
		l.brokenAt = time.Time{}
	}
}
