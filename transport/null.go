package transport

import "syscall"

// Limits of the endpoints that have none of their own.
const (
	localMaxRequest = 32 << 20
	localMaxSpan    = 1 << 62
	localBlock      = 4096
)

func localInfo(medium Medium, size int64) Info {
	return Info{
		Medium: medium, Size: size, CanFlush: true, Engine: enginePortable, Connections: 1,
		MinBlock: 1, PreferredBlock: localBlock, MaxRequest: localMaxRequest, MaxSpan: localMaxSpan,
	}
}

// local is the part of a backend that is the same for all but exports.
type local struct{ gen *generation }

func (local) health() Health { return Health{Connections: 1} }

var errUnsupported = markf(syscall.ENOTSUP, "the endpoint does not support this operation")

// null discards what is written to it.
type null struct{ local }

func openNull(g *generation) (backend, Info, error) {
	if g.side.name == Source || g.engine.config.ReadOnlyDestination {
		return nil, Info{}, markf(ErrUnusable, "%s discards what is written to it, and cannot be read", g.side.endpoint)
	}
	info := localInfo(Null, -1)
	info.CanZero, info.Engine = true, engineName(g.engine.ring)
	return null{local{g}}, info, nil
}

func (n null) start(op *Op) {
	c := Completion{Tag: op.Tag}
	if op.Kind != Write && op.Kind != Zero && op.Kind != Flush && op.Kind != Lock {
		c.Err = errUnsupported
	}
	n.gen.report(c)
}

func (null) push() bool              { return false }
func (null) interrupt(bool)          {}
func (null) close(cause error) error { return cause }
