package transport

import "nbdcpy/transport/internal/driver"

// Unwrapping says what work a source may spare itself, if it is a compressed file, an OVA or a URL.
type Unwrapping struct {
	// KeepsDownload lets its download outlast the engine, until Address.RemoveDownload.
	KeepsDownload bool
	// Early lets it give bytes before the checksum that covers them, as Info.Reading then says.
	Early bool
	// Guesses lets an Early source go by a size that may prove too small. A Flush
	// then ends the generation, and the next one has the right size.
	Guesses bool
	// StampOnly lets it offer an empty disk, since nothing but its Stamp is wanted.
	StampOnly bool
	// Expected is the Stamp to look for where several nodes may answer for one URL.
	Expected Stamp
}

func (u Unwrapping) forDriver() driver.Unwrapping {
	return driver.Unwrapping{KeepsDownload: u.KeepsDownload, Early: u.Early, Guesses: u.Guesses, StampOnly: u.StampOnly, Expected: driver.Stamp(u.Expected)}
}
