package driver

// Unwrapping is transport.Unwrapping.
type Unwrapping struct {
	KeepsDownload, Early, Guesses, StampOnly bool
	Expected                                 Stamp
}
