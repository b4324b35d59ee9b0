package transport

import (
	"fmt"

	"nbdcpy/transport/internal/driver"
	"nbdcpy/transport/internal/osfile"
	"nbdcpy/transport/internal/vm"
)

func parseVM(word string) (Endpoint, error) {
	a, err := vm.ParseAddress(word)
	if err != nil {
		return Endpoint{}, err
	}
	if a.Scheme == vm.QMP {
		if a.Place, err = osfile.Absolute(a.Place); err != nil {
			return Endpoint{}, fmt.Errorf("cannot resolve %s: %w", driver.Printable(word), err)
		}
	}
	return Endpoint{form: formVM, words: []string{a.String()}}, nil
}

// vmAddress reports false for an endpoint that is no VM.
func (e Endpoint) vmAddress() (vm.Address, bool) {
	words := e.words
	if e.form == formFar {
		words = e.inner
	} else if e.form != formVM {
		return vm.Address{}, false
	}
	a, err := vm.ParseAddress(words[0])
	return a, err == nil
}

// IsVM reports whether the endpoint is qmp://SOCKET or libvirt://DOMAIN, on any
// host. That is for OpenVM: an engine cannot connect to it.
func (e Endpoint) IsVM() bool {
	_, is := e.vmAddress()
	return is
}

// IsDomain reports whether the endpoint is a VM that libvirt manages.
func (e Endpoint) IsDomain() bool {
	a, _ := e.vmAddress()
	return a.Scheme == vm.Libvirt
}
