package transport_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	. "nbdcpy/transport"
	. "nbdcpy/transport/internal/transporttest"
)

func TestEndpointsOnOtherHostsHaveACanonicalForm(t *testing.T) {
	t.Chdir(t.TempDir())
	for word, want := range map[string][2]string{
		"root@B:/dev/sdb":             {"ssh://root@B/dev/sdb", "root@B:/dev/sdb"},
		"root@B:disk.img":             {"ssh://root@B/~/disk.img", "root@B:~/disk.img"},
		"B:~/a b?":                    {"ssh://B/~/a%20b%3F", "B:~/a b?"},
		"B:/~/x":                      {"ssh://B/%7E/x", "B:/~/x"},
		"[::1]:/x":                    {"ssh://[::1]/x", "[::1]:/x"},
		"ssh://me@B:2222/a%23b":       {"ssh://me@B:2222/a%23b", "ssh://me@B:2222/a%23b"},
		"nbd+ssh://me@B:2222/e":       {"nbd+ssh://me@B:2222/e?nbd-port=10809", "nbd+ssh://me@B:2222/e?nbd-port=10809"},
		"nbds+ssh://B?socket=/s&x-a=": {"nbds+ssh://B/?socket=/s", "nbds+ssh://B/?socket=/s"},
	} {
		e := At(word)
		if got := [2]string{e.Words()[0], e.String()}; got != want || e.Host() == "" || e.Path() != "" || At(want[0]).String() != want[1] {
			t.Errorf("%s became %q, want %q", word, got, want)
		}
	}
	command := Must(ParseEndpointOn("me@B", []string{"[", "nbdkit", "a&b=c", "password=hunter2", "]"}))
	if again := At(command.Words()...); !slices.Equal(again.Words(), command.Words()) || !again.HasSecret() || again.String() != "[ nbdkit a&b=c password=*** ] on me@B" {
		t.Errorf("the command became %s", again)
	}
}

func TestALocalFileWinsOverAHost(t *testing.T) {
	t.Chdir(t.TempDir())
	Check(os.Mkdir("B:", 0o700))
	for _, word := range []string{"B:/x", "me@B:x"} {
		Check(os.WriteFile(word, nil, 0o600))
	}
	for _, word := range []string{"B:/x", "me@B:x", "B:x", "./me@C:x", "dir/C:/x", "backup-2026-01-02T03:04:05.img"} {
		if e := At(word); e.Host() != "" || !strings.HasSuffix(e.Path(), strings.TrimPrefix(word, ".")) {
			t.Errorf("%s became %s", word, e)
		}
	}
}

func TestMistakesAboutOtherHostsAreRefused(t *testing.T) {
	for word, want := range map[string]string{
		"me@B:":                            "name a file",
		"-B:/x":                            "cannot start with -",
		"ssh://me:hunter2@B/x":             "password",
		"nbd+ssh://me:hunter2@B/":          "password",
		"ssh://B/x?y":                      "%3F",
		"me@B:~you/x":                      "only ~/",
		"B:/x\r":                           "white space",
		"ssh://B/?endpoint=-":              "standard input",
		"ssh://B/?endpoint=C:/x":           "a host already",
		"nbd+ssh://B/?socket=/a:b":         "absolute",
		"nbd+ssh://B/?socket=/&nbd-port=1": "not both",
	} {
		_, err := ParseEndpoint([]string{word})
		if WantError(t, err, nil, want); err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%v repeats the password", err)
		}
	}
}
