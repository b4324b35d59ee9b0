package export

import (
	"net"
	"strings"

	"nbdcpy/nbd"
	"nbdcpy/transport/internal/osfile"
)

// Address gives the usual spellings of one export the same text.
func Address(uri nbd.URI) string {
	same := nbd.URI{Host: strings.TrimSuffix(strings.ToLower(uri.Host), "."), Port: uri.Port, Export: uri.Export, Socket: osfile.Resolved(uri.Socket)}
	if same.Host == "localhost" {
		same.Host = "127.0.0.1"
	} else if ip := net.ParseIP(same.Host); ip != nil {
		same.Host = ip.String()
	}
	return same.String()
}
