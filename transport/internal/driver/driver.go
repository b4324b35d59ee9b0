// Package driver is what stands between the engine and each kind of endpoint: the
// [Driver] interface that a kind implements, the [Generation] that it reports to,
// and the [Call] by which it has the ring or a goroutine do its I/O.
package driver

// Opener starts a generation of one side. It runs off the loop, and may block
// until g.Ctx ends. What a kind carries from one generation to the next, its
// opener keeps: a side has only one at a time. A driver that comes with an error
// is interrupted and closed.
type Opener func(g *Generation) (Driver, Info, error)

// Driver is an open endpoint, for one generation. It answers each op through
// Generation.Report, and fails as a whole through Generation.End. All methods but
// Close run on the loop, and hand whatever may block to a Call.
type Driver interface {
	// Start queues an op.
	Start(op Op)
	// Push sets queued work going, and reports whether a server owes a reply.
	Push() bool
	Health() Health
	// Linger is asked when the caller ends the generation. A driver that has a
	// goodbye to say first reports true, and later calls Generation.End itself.
	Linger(cause error) bool
	// Interrupt makes the outstanding calls return soon. If released, an idle
	// driver may leave politely.
	Interrupt(released bool)
	// Close runs on a goroutine of its own once no call is outstanding. It
	// returns cause, with anything that it can add.
	Close(cause error) error
}

// Remote is an endpoint on another host, whose login outlasts its generations.
type Remote interface {
	// Open is its Opener.
	Open(g *Generation) (Driver, Info, error)
	// WireBytes is Health.WireBytes, and may be called at any time.
	WireBytes() int64
	// Leave ends the login, between generations. Its error is as Side.Unclean.
	Leave() error
}

// MaxConnections bounds the connections of one side.
const MaxConnections = 64

// Local is the part of a Driver that is the same for all that have no server.
type Local struct{}

func (Local) Health() Health    { return Health{Connections: 1} }
func (Local) Linger(error) bool { return false }

// Limits of the endpoints that have none of their own.
const (
	LocalMaxRequest = 32 << 20
	localMaxSpan    = 1 << 62
	localBlock      = 4096
)

// LocalInfo describes an endpoint that has no server.
func LocalInfo(medium Medium, size int64) Info {
	return Info{
		Medium: medium, Size: size, CanFlush: true, Engine: EnginePortable, Connections: 1,
		MinBlock: 1, PreferredBlock: localBlock, MaxRequest: LocalMaxRequest, MaxSpan: localMaxSpan,
	}
}
