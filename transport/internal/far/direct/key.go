// Package direct makes TLS connections to a far end beside ssh. Each end has a
// key that lasts for one life of the far end, and accepts only the other's, which
// it has learnt over ssh.
package direct

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
)

// Key is one end's. It is never stored, and its private part never leaves the process.
type Key struct {
	Public      ed25519.PublicKey
	certificate tls.Certificate
}

// NewKey makes a key.
func NewKey() (Key, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Key{}, err
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return Key{public, tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}}, err
}

var errStranger = errors.New("the peer's key is not the one that came over ssh")

// config is for both ends. The pin replaces the check of a chain; TLS itself
// still has the peer prove that it holds the key.
func (k Key) config(peer []byte) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{k.certificate},
		ClientAuth: tls.RequireAnyClientCert, InsecureSkipVerify: true,
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) != 1 || !ed25519.PublicKey(peer).Equal(state.PeerCertificates[0].PublicKey) {
				return errStranger
			}
			return nil
		},
	}
}
