package export

// sampleTrial has a link read pages that the caller has read. That cannot tell
// clones apart, which matters only once they are written to.
type sampleTrial struct{ got, want *reading }

func newSampleTrial(l *link) trial {
	x := l.owner
	want := recalled(x.sample.pages...)
	if l.strikes > 0 { // the disk may have changed since the caller read them
		if x.recheck == nil || x.recheck.done() {
			x.recheck = x.links[0].probe(want.pages...)
		}
		want = x.recheck
	}
	return &sampleTrial{l.ask(want.pages...), want}
}

func (t *sampleTrial) step(l *link) bool {
	x := l.owner
	switch {
	case !t.want.done():
		return false
	case !t.want.telling():
		for _, p := range t.want.pages {
			x.sample.forget(p.offset, p.length)
		}
	case !t.got.agreesWith(t.want):
		if l.strikes++; l.strikes >= maxStrikes {
			l.dismissStranger()
		}
	case x.writable:
		l.standing = reader
	default:
		l.standing = member
	}
	return true
}
