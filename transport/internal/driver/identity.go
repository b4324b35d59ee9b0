package driver

// These are the types of transport/identity.go, which explains them.

// Identity is transport.Identity.
type Identity struct {
	Basis      Basis
	Host, Name string
}

// Basis is transport.Basis.
type Basis uint8

const (
	ByInode Basis = iota + 1
	ByPath
	ByDevice
	ByAddress
)

// Tenure is transport.Tenure.
type Tenure struct {
	Start, End          int64
	Number              int64
	Owner               string
	Clients             bool
	DiskSize            int64
	Host, Folder, Label string
}

// Custody is transport.Custody.
type Custody struct {
	Tenures []Tenure
	Erase   []string
	Trouble string
}

// Sight is transport.Sight.
type Sight struct {
	Identity Identity
	Writer   string
	Custody  *Custody
}
