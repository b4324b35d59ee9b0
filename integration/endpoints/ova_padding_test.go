package endpoints

import (
	"archive/tar"
	"bytes"
	"encoding/binary"
	"fmt"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestAnOVACannotNameAFileInThePaddingBehindItsDisk(t *testing.T) {
	b := testbed.Parallel(t)
	// ESXi's sparse header: version, flags, sectors, grain, and the place and length of the directory.
	head, err := binary.Append([]byte("COWD"), binary.LittleEndian, []uint32{1, 0, 2048, 1, 0, 1})
	b.Must(err)
	member := append(head, make([]byte, 513-len(head))...)
	var ova bytes.Buffer
	w := tar.NewWriter(&ova)
	b.Must(w.WriteHeader(&tar.Header{Name: "disk.vmdk", Size: int64(len(member)), Format: tar.FormatUSTAR}))
	_, err = w.Write(member)
	b.Must(err)
	b.Must(w.Close())
	padded := ova.Bytes()[512:]
	padded[512] = '\n'
	copy(padded[513:], fmt.Sprintf("parentFileNameHint=%q\n", converted(b, b.Dense(MiB), "vmdk")))

	path := b.File(".ova", ova.String())
	for _, source := range []string{path, newMirror(b, path).URL} {
		anew(b, testbed.Refused, "-f", "ova", source, "null:").Says("other files")
	}
}
