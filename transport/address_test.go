package transport_test

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"nbdcpy/transport"
)

func addressOf(t *testing.T, host string, words ...string) transport.Address {
	t.Helper()
	e, err := transport.ParseEndpoint(words)
	if host != "" {
		e, err = transport.ParseEndpointOn(host, words)
	}
	if err != nil {
		t.Fatal(err)
	}
	return e.Address()
}

func TestSpellingsOfOneExportShareAPlace(t *testing.T) {
	at := func(word string) transport.Address { return addressOf(t, "", word) }
	for _, same := range []string{"nbd://LOCALHOST/a", "nbds://127.0.0.1:10809/a?tls-certificates=/pki", "nbd:localhost:10809:exportname=a"} {
		if !at(same).SamePlace(at("nbd://127.0.0.1/a")) || !at(same).SpeltAs(at("nbd://127.0.0.1/a")) {
			t.Errorf("%s is taken for another export", same)
		}
	}
	if at("nbd://127.0.0.1/b").SpeltAs(at("nbd://127.0.0.1/a")) || at("-").SamePlace(at("-")) || at("null:").SamePlace(at("null:")) {
		t.Error("different disks share a place")
	}
}

func TestAnAddressWithASecretKeepsAllElseAndCannotBeOpened(t *testing.T) {
	for _, host := range []string{"", "me@b:2200"} {
		kept := addressOf(t, host, "[", "nbdkit", "ssh", "password=hunter2", "a \"b\" on\n", "on", "c", "]")
		want := transport.Spelling{Words: []string{"[", "nbdkit", "ssh", "password=***", "a \"b\" on\n", "on", "c", "]"}, Host: host}
		if _, err := kept.Endpoint(); err == nil || strings.Contains(strings.Join(kept, " "), "hunter2") || !reflect.DeepEqual(kept.Spelling(), want) {
			t.Errorf("%q reads back as %q", kept, kept.Spelling())
		}
	}
	url := addressOf(t, "", "https://host/d.qcow2?grant=x", "format=qcow2")
	if s := url.Spelling(); !url.Vague() || s.Format != "qcow2" || len(s.Words) != 1 || url.FileName() != "/d.qcow2" {
		t.Errorf("%q reads back as %q", url, s)
	}
}

func TestWhatAnEarlierVersionKeptOfACommandStillNamesIt(t *testing.T) {
	for host, kept := range map[string]transport.Address{
		"":  {"[", "nbdkit", "curl", "https://me@host/d?grant=x", "header=Job: x", "]"},
		"b": {"withheld", `[ nbdkit curl https://me:***@host/d?grant=x "header=Job: x" ] on b`},
	} {
		if !kept.SpeltAs(addressOf(t, host, "[", "nbdkit", "curl", "https://me@host/d?grant=y", "header=Job: y", "]")) ||
			kept.SpeltAs(addressOf(t, host, "[", "nbdkit", "curl", "https://me@host/e?grant=y", "header=Job: y", "]")) {
			t.Errorf("%q is matched wrongly", kept)
		}
	}
}

func TestACommandMayShareTheFileThatItNames(t *testing.T) {
	dir, elsewhere := t.TempDir(), t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "disk"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	file, command := addressOf(t, "", filepath.Join(dir, "disk")), addressOf(t, "", "[", "nbdkit", "file", "file=disk", "]")
	if !command.MayShare(dir, file, elsewhere) || !file.MayShare(elsewhere, command, dir) || !command.MayShare(dir, command, dir) {
		t.Error("one file is taken for two")
	}
	if command.MayShare(elsewhere, file, dir) || command.MayShare(elsewhere, command, dir) {
		t.Error("a relative path is taken for the same file in another folder")
	}
}
