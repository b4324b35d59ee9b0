package driver

// Call is a piece of work that the ring or a goroutine does for a generation.
// It is reused, so that steady work allocates nothing.
type Call struct {
	Owner *Generation
	N     int
	Err   error
	Work  func() // what a goroutine does
	Done  func() // runs on the loop afterwards
}

func (c *Call) finish() {
	g := c.Owner
	c.Done()
	g.callEnded()
}

// run does the call's work on the present goroutine and reports to the loop.
func (c *Call) run() {
	c.Work()
	c.Post()
}

// Post reports to the loop, from any goroutine, that a handed call's work is over.
func (c *Call) Post() { c.Owner.Loop.mail.post(c) }

// Abandon has Lost not wait for a handed call, which must then never be posted.
// Only Driver.Interrupt may call it.
func (c *Call) Abandon() { c.Owner.pending-- }

// Serve runs calls until the channel is closed.
func Serve(calls <-chan *Call) {
	for c := range calls {
		c.run()
	}
}

// Hand gives c to the goroutines that serve a channel, which must have room.
func (c *Call) Hand(to chan<- *Call) {
	c.Owner.pending++
	to <- c
}

// Spawn runs work on a new goroutine, and then done on the loop.
func (g *Generation) Spawn(work, done func()) {
	g.pending++
	go (&Call{Owner: g, Work: work, Done: done}).run()
}
