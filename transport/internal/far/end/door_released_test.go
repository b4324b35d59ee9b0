package end

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"testing"
)

func TestAJobsDoorIsAlsoWhereTheFirstVersionHasIt(t *testing.T) {
	d := door{releasedKind, "destination of x"}
	address, knock := sha256.Sum256([]byte("address job destination of x")), sha256.Sum256([]byte("knock job destination of x"))
	if want := fmt.Sprintf("@nbdcpy/%d/job/%x", os.Geteuid(), address[:16]); d.address().Name != want || !slices.Equal(d.hash("knock"), knock[:16]) {
		t.Errorf("the door is at %s, want %s, or has another knock", d.address().Name, want)
	}
}
