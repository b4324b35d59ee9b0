package endpoints

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"nbdcpy/integration/internal/fixture"
	"nbdcpy/integration/internal/testbed"
)

const tlsHost = "disk.test"

func tlsKeys(b *testbed.Bed) string { return b.Certificates(tlsHost, time.Now().Add(time.Hour)) }

// nbdkitTLS are the arguments with which nbdkit demands a client certificate.
func nbdkitTLS(keys string) []string {
	return []string{"--tls=require", "--tls-verify-peer", "--tls-certificates=" + keys}
}

// secured turns a plain URI into one with TLS and these parameters.
func secured(uri string, parameters ...string) string {
	separator := "/?"
	if strings.Contains(uri, "?") {
		separator = "&"
	}
	return "nbds" + strings.TrimPrefix(uri, "nbd") + separator + strings.Join(parameters, "&")
}

func trusting(uri, keys string) string {
	return secured(uri, "tls-certificates="+keys, "tls-hostname="+tlsHost)
}

func TestACopyOverTLSReconnectsAndResumesAndKeepsNoKey(t *testing.T) {
	b := testbed.Parallel(t)
	c, keys := fixture.PlainCopy(b), tlsKeys(b)
	c.In.Redirect(b.Source(c.Src, nbdkitTLS(keys)...))
	c.DstServer = b.Volatile(c.Dst, nbdkitTLS(keys)...)
	c.Out.Redirect(c.DstServer)
	c.In.URI, c.Out.URI = trusting(c.In.URI, keys), trusting(c.Out.URI, keys)
	c.Out.CutAfter(testbed.ToServer, MiB)
	first := c.Hold("-v", "-C1").Crash().Process
	owed, before := c.Bytes-b.Status().ConfirmedBytes, c.In.Carried(testbed.ToClient)
	c.Resume()
	if read := c.In.Carried(testbed.ToClient) - before; read >= owed+MiB || b.Status().Destination.Reconnects == 0 {
		b.Errorf("%d bytes were owed and %d read, or the cut link was not counted", owed, read)
	}
	key, err := os.ReadFile(filepath.Join(keys, "client-key.pem"))
	b.Must(err)
	b.KeptSecret(strings.Split(string(key), "\n")[2], first, c.Process)
}

func TestTLSReachesQemuNBDAndTrustsWhomItIsTold(t *testing.T) {
	t.Parallel()
	for name, uri := range map[string]func(b *testbed.Bed, image, keys string) string{
		"qemu-nbd": func(b *testbed.Bed, image, keys string) string {
			credentials := "tls-creds-x509,id=tls,endpoint=server,verify-peer=on,dir=" + keys
			return trusting(b.QemuNBD(image, "raw", "-r", "--object", credentials, "--tls-creds=tls").URI, keys)
		},
		"the system's roots": func(b *testbed.Bed, image, keys string) string {
			b.Setenv("SSL_CERT_FILE", filepath.Join(keys, "ca-cert.pem"))
			return secured(b.Source(image, "--tls=require", "--tls-certificates="+keys).URI, "tls-hostname="+tlsHost)
		},
		"no verification": func(b *testbed.Bed, image, keys string) string {
			return secured(b.Source(image, "--tls=require", "--tls-certificates="+keys).URI, "tls-verify-peer=false")
		},
	} {
		testbed.Case(t, name, func(b *testbed.Bed) {
			src, dst := b.Mixed(2*MiB), b.Path(".img")
			b.CopyAndCompare(src, dst, uri(b, src, tlsKeys(b)), dst)
		})
	}
}

func TestEachTLSFailureHasItsOwnMessageAndNothingFallsBack(t *testing.T) {
	b := testbed.Parallel(t)
	src, dst := b.Dense(MiB), b.Path(".img")
	keys, old := tlsKeys(b), b.Certificates(tlsHost, time.Now().Add(-time.Hour))
	uri := b.Source(src, nbdkitTLS(keys)...).URI
	for _, tc := range []struct {
		uri  string
		code int
		says string
	}{
		{secured(uri, "tls-certificates="+keys, "tls-hostname=other.test"), testbed.Unreachable, `disk\.test.*other\.test|other\.test.*disk\.test`},
		{trusting(uri, tlsKeys(b)), testbed.Unreachable, `authority|\bCA\b`},
		{secured(uri, "tls-hostname="+tlsHost), testbed.Unreachable, `authority|\bCA\b`},
		{trusting(b.Source(src, nbdkitTLS(old)...).URI, old), testbed.Unreachable, "expired"},
		{trusting(uri, b.AuthorityOnly(keys)), testbed.Unreachable, "client.cert"},
		{uri, testbed.Unreachable, "(requires|demands) TLS"},
		{trusting(b.Source(src, "--tls=off").URI, keys), testbed.Unreachable, "(not|no) .*TLS"},
		{secured(uri, "tls-psk-file="+b.File(".psk", "user:00ff\n")), testbed.Refused, "pre-shared"},
	} {
		b.Run(tc.code, "run", tc.uri, dst).Says(tc.says)
	}
	if testbed.Exists(dst) {
		b.Errorf("a run that could not connect made its destination")
	}
}
