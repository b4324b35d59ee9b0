package nbd

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// ClientTLS reads the certificates that u names, for Options.TLS. It returns nil
// for a plain scheme. Its errors are RejectedErrors.
func (u URI) ClientTLS() (*tls.Config, error) {
	if !u.TLS {
		return nil, nil
	}
	name, _, _ := strings.Cut(cmp.Or(u.tlsHostname, u.Host), "%")
	if name == "" && u.Certificates == "" {
		// Without a name, any certificate from a public authority would pass.
		name = "localhost"
	}
	// VerifyConnection replaces the standard check, which knows neither
	// revocation lists nor peers without a name.
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: name, InsecureSkipVerify: true, DynamicRecordSizingDisabled: true} //nolint:gosec // see above
	var authority trust
	if dir := u.Certificates; dir != "" {
		if _, err := os.Stat(dir); err != nil {
			return nil, rejection("TLS certificates: %v", err)
		}
		var err error
		if exists(dir, "client-cert.pem") || exists(dir, "client-key.pem") {
			if config.Certificates, err = loadKeyPair(dir, "client"); err != nil {
				return nil, err
			}
		}
		if !u.SkipVerify {
			if authority, err = loadTrust(dir); err != nil {
				return nil, err
			}
		}
	}
	if !u.SkipVerify {
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if err := authority.verify("server", state.PeerCertificates, x509.ExtKeyUsageServerAuth); err != nil {
				return err
			}
			return authority.verifyName(state.PeerCertificates[0], name)
		}
	}
	return config, nil
}

// ServerTLS reads the certificates that u names, for Server.TLS. It returns nil
// for a plain scheme. Unless u.SkipVerify, clients must show a certificate that
// the folder's authority signed.
func (u URI) ServerTLS() (*tls.Config, error) {
	if !u.TLS {
		return nil, nil
	}
	if u.Certificates == "" {
		return nil, rejection("listening with TLS needs tls-certificates=DIR, with server-cert.pem, server-key.pem and ca-cert.pem")
	}
	pair, err := loadKeyPair(u.Certificates, "server")
	if err != nil {
		return nil, err
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, Certificates: pair, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true}
	if u.SkipVerify {
		return config, nil
	}
	authority, err := loadTrust(u.Certificates)
	if err != nil {
		return nil, err
	}
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.ClientCAs = authority.roots
	config.VerifyConnection = func(state tls.ConnectionState) error {
		return authority.verify("client", state.PeerCertificates, x509.ExtKeyUsageClientAuth)
	}
	return config, nil
}

func exists(dir, name string) bool {
	_, err := os.Lstat(filepath.Join(dir, name))
	return !errors.Is(err, fs.ErrNotExist)
}

func loadKeyPair(dir, role string) ([]tls.Certificate, error) {
	pair, err := tls.LoadX509KeyPair(filepath.Join(dir, role+"-cert.pem"), filepath.Join(dir, role+"-key.pem"))
	if err != nil {
		return nil, rejection("TLS certificates: %[1]s-cert.pem and %[1]s-key.pem in %[2]q: %[3]v", role, dir, err)
	}
	return []tls.Certificate{pair}, nil
}
