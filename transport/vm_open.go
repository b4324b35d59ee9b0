package transport

import "nbdcpy/transport/internal/driver"

// OpenVM returns the VM of an endpoint that IsVM. Nothing is touched before its first call.
func OpenVM(e Endpoint, _ VMConfig) (VM, error) {
	return nil, driver.Markf(ErrUnusable, "this version of nbdcpy cannot copy from %s", e)
}
