package ova

import (
	"bytes"
	"crypto/sha1" //nolint:gosec // most manifests have nothing else
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"hash"
	"io"
	"path"
	"regexp"
	"strings"
)

var (
	manifestLine = regexp.MustCompile(`^\W*([\w-]+)\s*\((.+)\)\s*=\s*(\S*)\s*$`)
	// OpenSSL 3 writes SHA2-256.
	algorithms = map[string]func() hash.Hash{"SHA1": sha1.New, "SHA256": sha256.New, "SHA512": sha512.New, "SHA2-256": sha256.New, "SHA2-512": sha512.New}
)

// Digest is what a manifest says of a member.
type Digest struct {
	member, algorithm string
	sum               []byte
}

// Digest returns nil if there is no manifest. A manifest that leaves the member out is a Flaw.
func (a *Archive) Digest(of Member) (*Digest, error) {
	var absent error
	for _, m := range a.members {
		if !strings.EqualFold(path.Ext(m.Name), ".mf") || strings.HasPrefix(path.Base(m.Name), "._") {
			continue
		} else if m.Size > maxManifestBytes {
			return nil, flawf("has a manifest of more than %d bytes", maxManifestBytes)
		}
		text := make([]byte, m.Size)
		if _, err := io.ReadFull(io.NewSectionReader(a.file, m.Offset, m.Size), text); err != nil {
			return nil, err
		}
		if digest, err := find(string(text), of.Name); digest != nil || err != nil {
			return digest, err
		}
		absent = flawf("has a manifest that does not list %q, so it may have been tampered with", of.Name)
	}
	return nil, absent
}

func find(manifest, member string) (*Digest, error) {
	for line := range strings.Lines(manifest) {
		match := manifestLine.FindStringSubmatch(line)
		if match == nil || path.Clean(match[2]) != member && path.Clean(match[2]) != path.Base(member) {
			continue
		}
		algorithm := strings.ToUpper(match[1])
		sum, err := hex.DecodeString(match[3])
		if err != nil || algorithms[algorithm] == nil {
			return nil, flawf("has a manifest whose line for %q is no SHA1, SHA256 or SHA512", member)
		}
		return &Digest{member, algorithm, sum}, nil
	}
	return nil, nil
}

// Check reads all of the member's content.
func (d *Digest) Check(content io.Reader) error {
	h := algorithms[d.algorithm]()
	if _, err := io.CopyBuffer(h, content, make([]byte, 1<<20)); err != nil {
		return err
	}
	if !bytes.Equal(h.Sum(nil), d.sum) {
		return flawf("is damaged: %q does not have the %s that the manifest gives", d.member, d.algorithm)
	}
	return nil
}
