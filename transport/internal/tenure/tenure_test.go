package tenure

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"nbdcpy/transport/internal/driver"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func attribute(t *testing.T) Attribute {
	f, err := os.Create(t.TempDir() + "/a disk")
	check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return Attribute{FD: int(f.Fd()), Path: f.Name(), Key: "key"}
}

func ledgerOf(places ...Place) *Ledger { return &Ledger{Homes: []Home{{Stores: places}}} }

func owners(l *Ledger) (names string) {
	for _, t := range l.Custody().Tenures {
		names += t.Owner
	}
	return names
}

func TestATenureReplacesItsOwnersAndThoseThatItCoversInAnyPlace(t *testing.T) {
	file, folder := attribute(t), OfUser(t.TempDir(), driver.Identity{})
	both := ledgerOf(file, folder)
	inFolder := &Ledger{Homes: []Home{{Stores: []Place{folder}, ReadOnly: []Place{file}}}}
	for _, step := range []struct {
		in         *Ledger
		owner      string
		start, end int64
		want       string
	}{{both, "a", 0, 10, "a"}, {inFolder, "b", 5, 20, "ab"}, {inFolder, "a", 30, 40, "ba"}, {both, "c", 5, 20, "ac"}} {
		if step.in.Record(driver.Tenure{Owner: step.owner, Start: step.start, End: step.end}); owners(both) != step.want {
			t.Fatalf("%q after %+v", owners(both), step)
		}
	}
	erase := both.Custody().Erase
	if check(t, exec.Command(erase[0], erase[1:]...).Run()); owners(both) != "" {
		t.Errorf("%q has left %q", erase, owners(both))
	}
}

func TestTheOldestTenuresMakeRoomAndThoseWithClientsLast(t *testing.T) {
	l := ledgerOf(attribute(t))
	const count = 40
	for i := range int64(count) {
		noise := make([]byte, 2000)
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(noise)
		l.Record(driver.Tenure{Owner: fmt.Sprint(i), Start: i, End: i + 1, Number: i, Clients: i == 1, Label: string(noise)})
	}
	c := l.Custody()
	if n := len(c.Tenures); c.Trouble != "" || n < 5 || n == count || c.Tenures[0].Number != 1 || c.Tenures[1].Number != int64(count-n+1) {
		t.Errorf("%q are left (%s)", owners(l), c.Trouble)
	}
}

func TestATenureThatCannotBeStoredIsTrouble(t *testing.T) {
	l := ledgerOf(OfUser(attribute(t).Path, driver.Identity{}))
	if l.Record(driver.Tenure{}); !strings.Contains(l.Custody().Trouble, "cannot write") {
		t.Errorf("%+v", l.Custody())
	}
}

func TestOnlyOldRecordsWithoutClientsArePruned(t *testing.T) {
	state, long := t.TempDir(), time.Now().Add(-recordLife-time.Hour)
	place := func(name string) inFolder { return OfUser(state, driver.Identity{Name: name}).(inFolder) }
	for _, name := range []string{"old", "served", "young"} {
		if ledgerOf(place(name)).Record(driver.Tenure{Owner: name, Clients: name == "served"}); name != "young" {
			check(t, os.Chtimes(place(name).path(), long, long))
		}
	}
	check(t, os.Chtimes(state+"/disks/"+lockName, long, long))
	ledgerOf(place("new")).Record(driver.Tenure{})
	for name, want := range map[string]string{"old": "", "served": "served", "young": "young"} {
		if got := owners(ledgerOf(place(name))); got != want {
			t.Errorf("%s has %q", name, got)
		}
	}
}

func FuzzRecords(f *testing.F) {
	some := driver.Tenure{End: 5, Owner: "a", Label: "\x1b"}
	f.Add(Marshal(some, some))
	f.Add(pack("key", []entry{{some, 1}}))
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _, _ = unpack(b)
		tenures, _ := Unmarshal(b)
		if slices.ContainsFunc(tenures, func(t driver.Tenure) bool { return Check(&t) != nil || driver.Printable(t.Label) != t.Label }) {
			t.Errorf("%+v pass", tenures)
		}
	})
}
