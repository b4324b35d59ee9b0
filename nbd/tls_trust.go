package nbd

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// trust decides whose certificates are good. The zero value has the system's roots.
type trust struct {
	roots   *x509.CertPool
	revoked []*x509.RevocationList
}

func loadTrust(dir string) (trust, error) {
	path := filepath.Join(dir, "ca-cert.pem")
	text, err := os.ReadFile(path)
	if err != nil {
		return trust{}, rejection("TLS certificates: %v", err)
	}
	t := trust{roots: x509.NewCertPool()}
	if !t.roots.AppendCertsFromPEM(text) {
		return trust{}, rejection("TLS certificates: %q holds no PEM certificate", path)
	}
	if !exists(dir, "ca-crl.pem") {
		return t, nil
	}
	path = filepath.Join(dir, "ca-crl.pem")
	if text, err = os.ReadFile(path); err != nil {
		return trust{}, rejection("TLS certificates: %v", err)
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		list, err := x509.ParseRevocationList(block.Bytes)
		if err != nil {
			return trust{}, rejection("TLS certificates: %q: %v", path, err)
		}
		t.revoked = append(t.revoked, list)
	}
	if len(t.revoked) == 0 {
		return trust{}, rejection("TLS certificates: %q holds no PEM revocation list", path)
	}
	return t, nil
}

// verify checks the chain that the peer in the given role presented.
func (t trust) verify(role string, presented []*x509.Certificate, usage x509.ExtKeyUsage) error {
	if len(presented) == 0 {
		return rejection("the %s showed no TLS certificate", role)
	}
	options := x509.VerifyOptions{Roots: t.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
	for _, c := range presented[1:] {
		options.Intermediates.AddCert(c)
	}
	chains, err := presented[0].Verify(options)
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return rejection("the %s's TLS certificate has expired or is not valid yet: it holds from %s to %s",
			role, invalid.Cert.NotBefore.Format(time.RFC3339), invalid.Cert.NotAfter.Format(time.RFC3339))
	}
	switch {
	case is[x509.UnknownAuthorityError](err) || is[x509.SystemRootsError](err):
		return rejection("the %s's TLS certificate is signed by an unknown authority, %s; give tls-certificates=DIR with that CA's ca-cert.pem",
			role, quote(presented[0].Issuer.String()))
	case err != nil:
		return rejection("the %s's TLS certificate is not valid: %s", role, quote(err.Error()))
	case slices.ContainsFunc(chains, t.revokes):
		return rejection("the %s's TLS certificate is revoked by ca-crl.pem", role)
	}
	return nil
}

func (t trust) revokes(chain []*x509.Certificate) bool {
	for _, c := range chain {
		for _, list := range t.revoked {
			if list.Issuer.String() != c.Issuer.String() {
				continue
			}
			for _, entry := range list.RevokedCertificateEntries {
				if entry.SerialNumber.Cmp(c.SerialNumber) == 0 {
					return true
				}
			}
		}
	}
	return false
}

// verifyName checks that c is for name, if there is one. Certificates made for
// nbdkit and QEMU often have a common name alone, which GnuTLS accepts; so does
// this, from a private authority.
func (t trust) verifyName(c *x509.Certificate, name string) error {
	if name == "" || c.VerifyHostname(name) == nil {
		return nil
	}
	names := slices.Clone(c.DNSNames)
	for _, ip := range c.IPAddresses {
		names = append(names, ip.String())
	}
	if len(names) == 0 {
		if t.roots != nil && strings.EqualFold(c.Subject.CommonName, name) {
			return nil
		}
		names = append(names, c.Subject.CommonName)
	}
	return rejection("the server's TLS certificate is for the host name %s, not %s; connect by that name or give tls-hostname=NAME",
		quoteList(names), quote(name))
}
