package transport

import "nbdcpy/transport/internal/osfile"

// Identity says which disk an endpoint has led to. Two spellings of one disk, here
// or on a far host, give equal ones. It is zero where there is nothing to tell a
// disk by: a pipe, null:, a file that is missing, a command that has no file open.
// A file has the same one in a block-for-block copy of its filesystem.
type Identity struct {
	Basis Basis
	// Host is the own id of the machine that has the disk open, as ThisHost gives it there.
	Host string
	// Name tells the disk from others on that host, in a form that follows from Basis.
	Name string
}

// Basis is what an Identity goes by.
type Basis uint8

// The bases. An image or a command has that of the file or device behind it.
const (
	ByInode   Basis = iota + 1 // a file: its filesystem, its inode and its birth
	ByPath                     // a file on a filesystem that numbers its files anew
	ByDevice                   // a block device: its own id, or else its number during this boot
	ByAddress                  // an NBD server's export, which only its content can tell from another
)

// Tenure says who has written to a range of a disk. The disk's host remembers it, and
// gives meaning only to the range, the Owner, the Number and Clients. Neither Start nor
// Number is negative. Folder is clipped to 1024 bytes and the other texts to 256. Host
// and Label come back safe to show; Owner and Folder come back as they were, as any bytes.
type Tenure struct {
	Start, End int64
	// Number is higher for a later one.
	Number int64
	Owner  string
	// Clients marks a range that may have data which exists nowhere else. Such a
	// tenure is the last to be dropped for want of room.
	Clients bool
	// DiskSize is the size that the disk had for its owner.
	DiskSize int64
	// Host and Folder say where the owner is at home, and Label describes it to a person.
	Host, Folder, Label string
}

// Custody is what a host remembers of a destination. It is never changed once it is reported.
type Custody struct {
	// Tenures are in the order in which they were recorded.
	Tenures []Tenure
	// Erase is the command, in words, that makes that host forget them. It is empty if
	// there is no record. Its last words are paths, which may be any bytes.
	Erase []string
	// Trouble says why the tenures could not be read, the last one not be stored,
	// or an export not be locked.
	Trouble string
}

// Sight is what can be seen of a side's disk from outside, at one moment.
type Sight struct {
	// Identity is that of the disk to which the endpoint's name leads now.
	Identity Identity
	// Writer and Custody are as in Info, and speak of the disk that is open.
	Writer  string
	Custody *Custody
}

// ThisHost returns this machine's own id, which outlasts a reboot.
func ThisHost() string { return osfile.Host() }
