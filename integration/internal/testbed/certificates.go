package testbed

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"time"
)

// Certificates makes a new authority, and returns a folder in the layout that
// nbdkit, QEMU and libnbd use: ca, server and client, each with -cert.pem and
// -key.pem. The server's certificate names host, and ends at expiry.
func (b *Bed) Certificates(host string, expiry time.Time) string {
	b.Helper()
	dir, now := b.Path(".pki"), time.Now()
	b.Must(os.Mkdir(dir, 0o700))
	authority := &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign, NotAfter: now.AddDate(1, 0, 0)}
	client := &x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}, NotAfter: authority.NotAfter}
	server := &x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, NotAfter: expiry}
	if ip := net.ParseIP(host); ip != nil {
		server.IPAddresses = []net.IP{ip}
	} else {
		server.DNSNames = []string{host}
	}
	save := func(name, kind string, der []byte, err error) {
		b.Must(err)
		b.Must(os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
	}
	var signer *ecdsa.PrivateKey
	for i, template := range []*x509.Certificate{authority, server, client} {
		role := []string{"ca", "server", "client"}[i]
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		b.Must(err)
		if template == authority {
			signer = key
		}
		template.Subject = pkix.Name{CommonName: role + " " + filepath.Base(dir)}
		template.NotBefore, template.BasicConstraintsValid = now.AddDate(-1, 0, 0), true
		template.KeyUsage |= x509.KeyUsageDigitalSignature
		der, err := x509.CreateCertificate(rand.Reader, template, authority, key.Public(), signer)
		save(role+"-cert.pem", "CERTIFICATE", der, err)
		der, err = x509.MarshalPKCS8PrivateKey(key)
		save(role+"-key.pem", "PRIVATE KEY", der, err)
	}
	return dir
}

// AuthorityOnly returns a folder that trusts the server, but has no client certificate.
func (b *Bed) AuthorityOnly(keys string) string {
	dir := b.Path(".pki")
	b.Must(os.Mkdir(dir, 0o700))
	b.Tool("cp", filepath.Join(keys, "ca-cert.pem"), dir)
	return dir
}
