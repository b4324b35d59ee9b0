package testbed

import "encoding/json"

// nbdcpy's exit codes.
const (
	OK          = 0
	Refused     = 64
	Differs     = 65
	NoJob       = 66
	Unreachable = 69
	Busy        = 73
	Unfinished  = 75
	Interrupted = 130
	Terminated  = 143
)

// Exec starts nbdcpy with exactly these arguments.
func (b *Bed) Exec(args ...string) *Process {
	b.Helper()
	return b.Launch(b.Command(Binary(), args...))
}

// Start starts a verb of nbdcpy on the Bed's journal.
func (b *Bed) Start(verb string, args ...string) *Process {
	b.Helper()
	words := []string{verb}
	if b.Journal != "" {
		words = append(words, "--journal", b.Journal)
	}
	return b.Exec(append(words, args...)...)
}

// Run is Start, and then Expect.
func (b *Bed) Run(code int, verb string, args ...string) *Process {
	b.Helper()
	return b.Start(verb, args...).Expect(code)
}

// Status is what status --json --map prints.
type Status struct {
	Version        int        `json:"version"`
	Job            string     `json:"job"`
	Journal        string     `json:"journal"`
	Pass           int        `json:"pass"`
	State          string     `json:"state"`
	Source         Endpoint   `json:"source"`
	Destination    Endpoint   `json:"destination"`
	SizeBytes      int64      `json:"size_bytes"`
	ConfirmedBytes int64      `json:"confirmed_bytes"`
	ReadBytes      int64      `json:"read_bytes"`
	WrittenBytes   int64      `json:"written_bytes"`
	ZeroedBytes    int64      `json:"zeroed_bytes"`
	ReplayedBytes  int64      `json:"replayed_bytes"`
	BytesPerSecond float64    `json:"bytes_per_second"`
	ETASeconds     *float64   `json:"eta_seconds"`
	Durable        bool       `json:"durable"`
	Inflight       []Stretch  `json:"inflight"`
	Bad            []Stretch  `json:"bad"`
	Error          string     `json:"error"`
	Next           string     `json:"next"`
	Pending        string     `json:"pending"`
	Confirmed      [][2]int64 `json:"confirmed"` // offset and length
}

// Endpoint is one side in a Status.
type Endpoint struct {
	URI              string  `json:"uri"`
	Engine           string  `json:"engine"`
	Connections      int     `json:"connections"`
	Reconnects       int     `json:"reconnects"`
	LinkError        string  `json:"link_error"`
	RoundTripSeconds float64 `json:"round_trip_seconds"`
	Loss             float64 `json:"loss"`
	WireBytes        int64   `json:"wire_bytes"`
}

// Stretch is a range in flight, which has a State, or a bad one, which has an Error.
type Stretch struct {
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	State  string `json:"state"`
	Error  string `json:"error"`
}

// Status runs status on the Bed's journal.
func (b *Bed) Status() Status {
	b.Helper()
	return b.decodeStatus(b.Run(OK, "status", "--json", "--map"))
}

// TryStatus is Status for a job that may not exist yet.
func (b *Bed) TryStatus() (status Status, found bool) {
	b.Helper()
	p := b.Start("status", "--json", "--map")
	if p.Wait() == NoJob {
		return status, false
	}
	return b.decodeStatus(p.Expect(OK)), true
}

func (b *Bed) decodeStatus(p *Process) (status Status) {
	b.Helper()
	if err := json.Unmarshal([]byte(p.Stdout()), &status); err != nil {
		b.Fatalf("status: %v in %q", err, p.Stdout())
	}
	return status
}
