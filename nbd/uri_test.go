package nbd

import (
	"strings"
	"testing"
)

var goodURIs = map[string]URI{
	"nbd://example.com":                        {Host: "example.com", Port: 10809},
	" NBD://Example.COM:99/Disk\n":             {Host: "example.com", Port: 99, Export: "Disk"},
	"nbd://":                                   {Host: "localhost", Port: 10809},
	"nbd://:1//a+b%20c%3F?x-new=1&":            {Host: "localhost", Port: 1, Export: "/a+b c?"},
	"nbd://me:secret@h:/":                      {Host: "h", Port: 10809},
	"nbd://[0::1]":                             {Host: "::1", Port: 10809},
	"nbd://[fe80::1%25eth0]:5/e":               {Host: "fe80::1%eth0", Port: 5, Export: "e"},
	"nbd://[fe80::1%eth0]":                     {Host: "fe80::1%eth0", Port: 10809},
	"nbd+unix:///e?socket=/a+b%26c":            {Socket: "/a+b&c", Export: "e"},
	"nbd+unix://?socket=%00/abstract":          {Socket: "\x00/abstract"},
	"nbd:unix:/a%20:b:exportname=x:y":          {Socket: "/a%20:b", Export: "x:y"},
	"nbd:h:7":                                  {Host: "h", Port: 7},
	"nbd:[::1]:7:exportname=e":                 {Host: "::1", Port: 7, Export: "e"},
	"nbds://h?tls-type=x509&tls-hostname=n":    {Host: "h", Port: 10809, TLS: true, tlsHostname: "n"},
	"nbds://h?tls-verify-peer=0":               {Host: "h", Port: 10809, TLS: true, SkipVerify: true},
	"nbds+unix://?socket=s&tls-certificates=d": {Socket: "s", TLS: true, Certificates: "d"},
}

var badURIs = map[string]string{
	"nbd:/host":                            "two slashes",
	"nbds:host:1":                          "two slashes",
	"nbd:host":                             "nbd:HOST:PORT",
	"nbd:unix:":                            "path is missing",
	"nbd+unix:///tmp/sock":                 "?socket=PATH",
	"nbd+unix://e?socket=s":                "three slashes",
	"nbd://h?socket=s":                     "nbd+unix",
	"nbd+vsock://2":                        "not supported",
	"nbd+tcp://h":                          "unknown scheme",
	"nbd-unix:///?socket=s":                "unknown scheme",
	"nbd://h:65536":                        "port",
	"nbd://h:0":                            "port",
	"nbd://h:ten":                          "port",
	"nbd://::1":                            "brackets",
	"nbd://[::1":                           "brackets",
	"nbd://[::1]7":                         "brackets",
	"nbd://a\x1bb":                         `"a\x1bb" is not a host name`,
	"nbd://h/100%":                         "%25",
	"nbd://h/a#b":                          "%23",
	"nbd://h/a%00":                         "NUL",
	"nbd://h?sokcet=s":                     `unknown parameter "sokcet"`,
	"nbd+unix://?socket=a&socket=b":        "twice",
	"nbd://h?tls-certificates=d":           "not be encrypted",
	"nbds://h?tls-certificates=":           "no value",
	"nbds://h?tls-psk-file=k":              "pre-shared",
	"nbds://h?tls-type=anon":               "anonymous",
	"nbds://h?tls-verify-peer=maybe":       "0 or 1",
	"nbd://me:secret/x@h":                  "port",
	"nbd://me:1?secret@h":                  "unknown parameter",
	"nbd:me:secret@h:1":                    "colons",
	"nbd://h/" + strings.Repeat("e", 4097): "longer",
}

func TestParseURIReadsEverySpelling(t *testing.T) {
	for s, want := range goodURIs {
		if got, err := ParseURI(s); err != nil || got != want {
			t.Errorf("%q: got %#v, %v", s, got, err)
		}
	}
}

func TestMalformedURIsNameTheCauseAndNoPassword(t *testing.T) {
	for s, want := range badURIs {
		_, err := ParseURI(s)
		if !IsURI(s) || err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%.40q: IsURI is %v; got %v, want %q", s, IsURI(s), err, want)
		}
	}
}

func TestFileNamesAreNotURIs(t *testing.T) {
	for _, s := range []string{"", "nbd", "nbd.img", "/dev/nbd0", "./nbd:x", "nbd-12:30.img", "null:"} {
		if IsURI(s) {
			t.Errorf("%q is taken for a URI", s)
		}
	}
}

func TestAbsoluteFixesOnlyRelativePaths(t *testing.T) {
	t.Chdir("/usr")
	for socket, want := range map[string]string{"./s": "/usr/s", "l/../s": "/usr/l/../s", "/s": "/s", "\x00s": "\x00s", "": ""} {
		got, err := URI{Socket: socket, Certificates: "pki"}.Absolute()
		if err != nil || got.Socket != want || got.Certificates != "/usr/pki" {
			t.Errorf("%q: got %#v, %v", socket, got, err)
		}
	}
}

func TestAddressTellsAbstractNamesFromFiles(t *testing.T) {
	for u, want := range map[URI]string{{Socket: "\x00s"}: "unix @s", {Socket: "@s"}: "unix ./@s", {Host: "::1", Port: 5}: "tcp [::1]:5"} {
		if network, address := u.Address(); network+" "+address != want {
			t.Errorf("got %s %s, want %s", network, address, want)
		}
	}
}

func FuzzURIRoundTrips(f *testing.F) {
	for s := range goodURIs {
		f.Add(s)
	}
	for s := range badURIs {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		u, err := ParseURI(s)
		if err != nil {
			return
		}
		if again, err := ParseURI(u.String()); err != nil || again != u {
			t.Fatalf("%q is %#v, but %q is %#v, %v", s, u, u.String(), again, err)
		}
	})
}
