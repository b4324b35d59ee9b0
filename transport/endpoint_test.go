package transport_test

import (
	"slices"
	"strings"
	"testing"

	. "nbdcpy/transport"
	"nbdcpy/transport/internal/driver"
	. "nbdcpy/transport/internal/transporttest"
)

func TestEndpointsHaveACanonicalForm(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	for word, want := range map[string]string{
		"-":                                "-",
		"null:":                            "null:",
		"./null:":                          dir + "/null:",
		"disk-12:30.img":                   dir + "/disk-12:30.img",
		"nbd/disk":                         dir + "/nbd/disk",
		"link/../disk":                     dir + "/link/../disk",
		"nbd://user:secret@host/e":         "nbd://host:10809/e",
		"nbd:unix:s":                       "nbd+unix:///?socket=" + dir + "/s",
		"nbds://host?tls-certificates=pki": "nbds://host:10809?tls-certificates=" + dir + "/pki",
	} {
		e := At(word)
		if got := e.Words(); !slices.Equal(got, []string{want}) || e.String() != want || e.HasSecret() || e.IsCommand() {
			t.Errorf("%s became %q, want %s", word, got, want)
		}
	}
	if !At("-").IsStream() || !At("/dev/zero").IsStream() || At("/dev/null").IsStream() || At("disk").IsStream() {
		t.Error("streams are not told from the rest")
	}
}

func TestMistakesAreNotTakenForFileNames(t *testing.T) {
	for line, want := range map[string]string{
		"":                         "empty",
		"ftp://u:hunter2@host/d":   "nbdkit -r curl",
		"sftp://host/d":            "HOST:/PATH",
		"file:///d":                "path alone",
		"s3://bucket/d":            "nbd://HOST",
		"ndb://host":               "nbd",
		"nbd//host":                "nbd://HOST",
		"nbd+unix///?socket=s":     "nbd://HOST",
		"NULL:":                    "null:",
		"null://":                  "null:",
		"[|qemu-nbd":               "closing",
		"[":                        "closing",
		"[|]":                      "no command",
		"[ qemu-nbd -f raw disk ]": "words of their own",
		"one|two":                  "one word",
		"a\x00b":                   "NUL",
	} {
		_, err := ParseEndpoint(strings.Split(line, "|"))
		if WantError(t, err, nil, want); strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%v repeats the password", err)
		}
	}
}

func FuzzCanonicalWordsParseToThemselves(f *testing.F) {
	for _, seed := range []string{"disk", "a/../b/", "nbd://h/e", "nbd:unix:s", "[|a|password=b|]", "-",
		"me@h:a b", "ssh://h:2/%7E/x", "ssh://h/?endpoint=null:", "nbds+ssh://h/e?socket=/s&compress=true"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		e, err := ParseEndpoint(strings.Split(line, "|"))
		if err != nil {
			return
		}
		if again, err := ParseEndpoint(e.Words()); err != nil || !slices.Equal(again.Words(), e.Words()) {
			t.Errorf("%q became %q, %v", e.Words(), again.Words(), err)
		}
		if driver.Printable(e.String()) != e.String() {
			t.Errorf("%q is not safe to show", e.String())
		}
	})
}

func TestInvisibleCharactersAroundAnEndpointAreNamed(t *testing.T) {
	for word, cause := range map[string]string{
		"\ufeffnbd:host:10809": "byte-order mark",
		"absent.img\r":         "white space",
		" absent.img":          "white space",
	} {
		if _, err := ParseEndpoint([]string{word}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: %v", word, err)
		}
	}
}
