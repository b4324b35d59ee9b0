package transport

import (
	"slices"
	"strings"
	"testing"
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
		e := at(word)
		if got := e.Words(); !slices.Equal(got, []string{want}) || e.String() != want || e.HasSecret() || e.IsCommand() {
			t.Errorf("%s became %q, want %s", word, got, want)
		}
	}
	if !at("-").IsStream() || !at("/dev/zero").IsStream() || at("/dev/null").IsStream() || at("disk").IsStream() {
		t.Error("streams are not told from the rest")
	}
}

func TestMistakesAreNotTakenForFileNames(t *testing.T) {
	for line, want := range map[string]string{
		"":                         "empty",
		"https://u:hunter2@host/d": "nbdkit -r curl",
		"ssh://host/d":             "nbdkit ssh",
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
		if wantError(t, err, nil, want); strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%v repeats the password", err)
		}
	}
}

func TestSecretsInACommandAreMasked(t *testing.T) {
	for line, want := range map[string]string{
		"password=hun,ter2":                         "password=***",
		"--object|secret,id=s,data=a,,b,format=raw": "--object secret,id=s,data=***,format=raw",
		`{"qom-type":"secret","data":"a\"b"}`:       `"{\"qom-type\":\"secret\",\"data\":\"***\"}"`,
		"driver=iscsi,password=x,lun=1":             "driver=iscsi,password=***,lun=1",
		"url=https://me:p@ss@host/d":                "url=https://me:***@host/d",
		"https://host/d?X-Amz-Signature=ab&v=1":     "https://host/d?X-Amz-Signature=***&v=1",
		"header=Authorization: Bearer x":            `"header=Authorization: ***"`,
		"iscsi://me%pass@host/target/1":             "iscsi://me%***@host/target/1",
		"rbd:pool/disk:id=me:key=AQ+/b==:a=1":       "rbd:pool/disk:id=me:key=***:a=1",
		"--password|x":                              "--password ***",
		"password=+/run/key":                        "password=+/run/key",
		"secret,id=s,file=key|password-secret=s":    "secret,id=s,file=key password-secret=s",
		"data=1|\x1b[2J":                            `data=1 "\x1b[2J"`,
	} {
		words := strings.Split("[|server|"+line+"|]", "|")
		e := at(words...)
		if e.String() != "[ server "+want+" ]" || e.HasSecret() != strings.Contains(want, secretMask) || !slices.Equal(e.Words(), words) {
			t.Errorf("%q is shown as %s, with HasSecret %v", line, e, e.HasSecret())
		}
	}
}

func FuzzCanonicalWordsParseToThemselves(f *testing.F) {
	for _, seed := range []string{"disk", "a/../b/", "nbd://h/e", "nbd:unix:s", "[|a|password=b|]", "-"} {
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
		if printable(e.String()) != e.String() {
			t.Errorf("%q is not safe to show", e.String())
		}
	})
}

func TestInvisibleCharactersAroundAnEndpointAreNamed(t *testing.T) {
	for word, cause := range map[string]string{
		byteOrderMark + "nbd:host:10809": "byte-order mark",
		"absent.img\r":                   "white space",
		" absent.img":                    "white space",
	} {
		if _, err := ParseEndpoint([]string{word}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: %v", word, err)
		}
	}
}
