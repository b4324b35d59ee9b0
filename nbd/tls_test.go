package nbd

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// pki is a folder of certificates under an authority of its own.
type pki struct {
	t   *testing.T
	dir string
	ca  *x509.Certificate
	key *ecdsa.PrivateKey
}

func newPKI(t *testing.T) *pki {
	p := &pki{t: t, dir: shortDir(t)}
	p.ca, p.key = p.issue("ca", func(c *x509.Certificate) { c.IsCA, c.KeyUsage = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign })
	p.issue("server", func(c *x509.Certificate) { c.DNSNames = []string{"localhost"} })
	p.issue("client", func(*x509.Certificate) {})
	return p
}

func (p *pki) save(name, kind string, der []byte, err error) {
	must(p.t, err)
	writeFile(p.t, p.dir, name, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func (p *pki) issue(role string, edit func(*x509.Certificate)) (*x509.Certificate, *ecdsa.PrivateKey) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(p.t, err)
	c := &x509.Certificate{
		Subject: pkix.Name{CommonName: role}, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
		NotBefore: time.Now().Add(-2 * time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	edit(c)
	parent, signer := p.ca, p.key
	if parent == nil {
		parent, signer = c, key
	}
	der, err := x509.CreateCertificate(rand.Reader, c, parent, key.Public(), signer)
	p.save(role+"-cert.pem", "CERTIFICATE", der, err)
	c, err = x509.ParseCertificate(der)
	must(p.t, err)
	der, err = x509.MarshalPKCS8PrivateKey(key)
	p.save(role+"-key.pem", "PRIVATE KEY", der, err)
	return c, key
}

func (p *pki) revoke(role string) {
	c, _ := p.issue(role, func(*x509.Certificate) {})
	der, err := x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(1), ThisUpdate: c.NotBefore, NextUpdate: c.NotAfter,
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: c.SerialNumber, RevocationTime: c.NotBefore}},
	}, p.ca, p.key)
	p.save("ca-crl.pem", "X509 CRL", der, err)
}

func expire(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Hour) }

func shakeTLS(t *testing.T, u URI) (net.Conn, Export, error) {
	config, err := u.ClientTLS()
	must(t, err)
	return Handshake(dial(t, u.Socket), Options{TLS: config, Allocation: true})
}

var tlsServers = map[string]func(t *testing.T, dir string) (socket string){
	"nbdkit": func(t *testing.T, dir string) string {
		return startNbdkit(t, "--tls=require", "--tls-verify-peer", "--tls-certificates="+dir, "memory", "2M")
	},
	"qemu-nbd": func(t *testing.T, dir string) string {
		socket := filepath.Join(dir, "s")
		startTool(t, "qemu-nbd", "-t", "-e", "9", "-k", socket, "--object", "tls-creds-x509,id=tls,endpoint=server,dir="+dir,
			"--tls-creds", "tls", "--image-opts", "driver=null-co,read-zeroes=on,size=2M")
		return socket
	},
	"own": func(t *testing.T, dir string) string {
		config, err := URI{TLS: true, Certificates: dir}.ServerTLS()
		must(t, err)
		return startServer(t, newDisk(2<<20), ServerConfig{TLS: config}).socket
	},
}

func TestTLSCarriesDataAndExplainsEachRefusal(t *testing.T) {
	for name, start := range tlsServers {
		t.Run(name, func(t *testing.T) {
			p := newPKI(t)
			u := URI{TLS: true, Certificates: p.dir, tlsHostname: "localhost", Socket: start(t, p.dir)}
			refused := func(words string, edit func(*URI)) {
				t.Helper()
				changed := u
				edit(&changed)
				_, _, err := shakeTLS(t, changed)
				wantError[*RejectedError](t, err, words)
			}
			conn, export, err := shakeTLS(t, u)
			must(t, err)
			newClient(t, conn, export).wantBytes(0, make([]byte, 2<<20))

			refused("requires TLS", func(u *URI) { u.TLS = false })
			refused(`for the host name "localhost", not "other"`, func(u *URI) { u.tlsHostname = "other" })
			refused("unknown authority", func(u *URI) { u.Certificates = "" })
			refused("unknown authority", func(u *URI) { u.Certificates = newPKI(t).dir })
			refused("did not accept the TLS client certificate", func(u *URI) { u.Certificates, u.SkipVerify = newPKI(t).dir, true })
			p.issue("client", expire)
			refused("did not accept the TLS client certificate", func(*URI) {})
			must(t, os.Remove(filepath.Join(p.dir, "client-cert.pem")))
			must(t, os.Remove(filepath.Join(p.dir, "client-key.pem")))
			refused("requires a TLS client certificate", func(*URI) {})
		})
	}
}

func TestClientJudgesTheServersCertificate(t *testing.T) {
	for _, c := range []struct {
		prepare     func(*pki)
		name, words string
	}{
		{func(p *pki) { p.issue("server", expire) }, "", "expired"},
		{func(p *pki) { p.revoke("server") }, "", "revoked"},
		{func(p *pki) { p.issue("server", func(*x509.Certificate) {}) }, "server", ""}, // a common name alone
		{func(*pki) {}, "server", "host name"},
		{func(*pki) {}, "", ""},
	} {
		p := newPKI(t)
		c.prepare(p)
		_, _, err := shakeTLS(t, URI{TLS: true, Certificates: p.dir, tlsHostname: c.name, Socket: tlsServers["own"](t, p.dir)})
		if c.words == "" {
			must(t, err)
		} else {
			wantError[*RejectedError](t, err, c.words)
		}
	}
}

func TestServerRefusesARevokedClient(t *testing.T) {
	p := newPKI(t)
	p.revoke("client")
	_, _, err := shakeTLS(t, URI{TLS: true, Certificates: p.dir, Socket: tlsServers["own"](t, p.dir)})
	wantError[*RejectedError](t, err, "did not accept")
}

func TestTLSNeverFallsBackToPlainText(t *testing.T) {
	for _, flag := range []string{"--tls=off", "--oldstyle", "--mask-handshake=0"} {
		_, _, err := shakeTLS(t, URI{TLS: true, SkipVerify: true, Socket: startNbdkit(t, flag, "null")})
		wantError[*RejectedError](t, err, "does not offer TLS")
	}
}

func TestAClientEndsTLSAfterItsAbort(t *testing.T) {
	u := URI{TLS: true, Certificates: newPKI(t).dir, SkipVerify: true, Socket: filepath.Join(shortDir(t), "s")}
	config, err := u.ServerTLS()
	must(t, err)
	l, err := net.Listen(u.Address())
	must(t, err)
	defer func() { _ = l.Close() }()
	ending := make(chan error, 1)
	go func() {
		conn, err := l.Accept()
		if err == nil {
			defer func() { _ = conn.Close() }()
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			_, _ = conn.Write(wire(greeting, answer(optStartTLS, repAck)))
			_, _ = io.CopyN(io.Discard, conn, 4+optionSize)
			secure := tls.Server(conn, config)
			_, _ = secure.Write(answer(optExtendedHeaders, repShutdown))
			_, err = io.Copy(io.Discard, secure) // the socket stays open, so only TLS can end this
		}
		ending <- err
	}()
	_, _, err = shakeTLS(t, u)
	wantError[error](t, err, "shutting down")
	must(t, <-ending)
}

func TestServerWithPreSharedKeysIsExplained(t *testing.T) {
	keys := writeFile(t, shortDir(t), "keys", []byte("user:00112233445566778899aabbccddeeff\n"))
	_, _, err := shakeTLS(t, URI{TLS: true, Socket: startNbdkit(t, "--tls=require", "--tls-psk="+keys, "null")})
	wantError[error](t, err, "pre-shared keys")
}

func TestBadCertificateFoldersNameTheFile(t *testing.T) {
	for _, name := range []string{"ca-cert.pem", "client-key.pem", "ca-crl.pem"} {
		p := newPKI(t)
		writeFile(t, p.dir, name, []byte("junk"))
		_, err := URI{TLS: true, Certificates: p.dir}.ClientTLS()
		wantError[*RejectedError](t, err, name)
	}
	_, err := URI{TLS: true}.ServerTLS()
	wantError[*RejectedError](t, err, "tls-certificates")
}
