package options

// Export says how a job is served.
type Export struct {
	Listen       Address `remember:"" placeholder:"URI" help:"Where to listen (default: export.sock in the journal's folder)."`
	ListenOwner  string  `remember:"" placeholder:"USER[:GROUP]" help:"Who may use the Unix socket, by name or number (default: you alone)."`
	ReadOnly     bool    `remember:"" help:"Refuse clients' writes."`
	NoBackground bool    `remember:"" help:"Copy only what clients touch."`
	Insecure     bool    `remember:"" help:"Allow a TCP address beyond loopback, or an abstract socket, without client certificates."`
	KeepDamaged  bool    `help:"Serve the blocks that verify found damaged as they are, as if clients had written them."`
}
