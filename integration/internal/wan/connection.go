package wan

// fate is what the Link does with a connection's packets. It only ever rises.
type fate int

const (
	carried   fate = iota
	forgotten      // lost
	reset          // lost, and answered with a reset
)

type connection struct {
	firstSeq uint32
	fate     fate
	latest   [2]segment // by Direction, of those that acknowledge something
}

// established reports whether each end has acknowledged the other.
func (c *connection) established() bool {
	return c.latest[ToFar].flags&c.latest[ToNear].flags&flagACK != 0
}

type ports struct{ near, far uint16 }

// connections knows the newest connection between each pair of ports.
type connections struct {
	byPorts map[ports]*connection
	opened  int
}

// follow notes a segment, and returns its connection.
func (cs *connections) follow(way Direction, s segment) *connection {
	key := ports{near: s.from.Port(), far: s.to.Port()}
	if way == ToNear {
		key = ports{near: key.far, far: key.near}
	}
	c := cs.byPorts[key]
	if c == nil || s.opens() && s.seq != c.firstSeq {
		c = &connection{firstSeq: s.seq}
		cs.byPorts[key] = c
		cs.opened++
	}
	if s.flags&flagACK != 0 {
		c.latest[way] = s
	}
	return c
}

// doom raises the fate of the established connections, and returns those that it changed.
func (cs *connections) doom(to fate) (changed []*connection) {
	for _, c := range cs.byPorts {
		if c.established() && c.fate < to {
			c.fate = to
			changed = append(changed, c)
		}
	}
	return changed
}
