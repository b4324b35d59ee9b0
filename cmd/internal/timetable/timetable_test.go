package timetable

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

const kib, mib = 1 << 10, 1 << 20

func parsed(t *testing.T, text string) Timetable {
	t.Helper()
	table, err := Parse(text)
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	again, err := Parse(table.String())
	if err != nil || again.String() != table.String() {
		t.Fatalf("%q is remembered as %q, which reads back as %q, %v", text, table, again, err)
	}
	return again
}

// march returns a time in March 2026, whose 2nd is a Monday.
func march(day, hour, minute int) time.Time {
	return time.Date(2026, time.March, day, hour, minute, 0, 0, time.UTC)
}

func TestOneLimitIsReadAsRsyncAndRcloneWriteIt(t *testing.T) {
	for text, want := range map[string]int64{
		"2048": 2 * mib, "1.5": 1536, "512k": 512 * kib, "2M": 2 * mib, "1.5m": 3 * mib / 2, " 2 MiB/s ": 2 * mib, "2MB": 2e6,
		"2048/s": 2 * mib, "4096B": 4096, "off": 0, "OFF": 0, "0": 0,
	} {
		table := parsed(t, text)
		if at, _ := table.Next(march(2, 0, 0)); table.At(march(4, 12, 0)) != want || !at.IsZero() || table.Limits() != (want != 0) {
			t.Errorf("%q gives %d, and changes at %v; want %d", text, table.At(march(4, 12, 0)), at, want)
		}
	}
}

func TestEachSpellingOfATimetableGivesTheSameLimits(t *testing.T) {
	for _, text := range []string{
		"08:00,2M 19:00,off", "19:00,off 08:00,2M", "8:00,2048  19:00,0", "08:00,2M;19:00,off", "08:00, 2 MiB/s 19:00, off",
		"08:00,2M, 19:00,off", "08:00,2M\r\n19:00,off\n", "08:00,2M\u00a019:00,off",
	} {
		table := parsed(t, text)
		for at, want := range map[time.Time]int64{march(1, 0, 0): 0, march(2, 7, 59): 0, march(2, 8, 0): 2 * mib, march(7, 18, 59): 2 * mib, march(7, 19, 0): 0} {
			if got := table.At(at); got != want || table.Doubt != "" {
				t.Errorf("%q gives %d at %v, want %d; %s", text, got, at, want, table.Doubt)
			}
		}
	}
}

func TestAnEntryForADayHoldsUntilTheNextAndBeatsOneForAllDays(t *testing.T) {
	table := parsed(t, "saturday-08:00,off 08:00,2M 19:00,10M Sun-08:00,off")
	for at, want := range map[time.Time]int64{march(6, 9, 0): 2 * mib, march(7, 9, 0): 0, march(8, 7, 0): 10 * mib, march(8, 9, 0): 0} {
		if got := table.At(at); got != want {
			t.Errorf("%d at %v, want %d", got, at, want)
		}
	}
	week := parsed(t, "Mon-08:00,1M Fri-18:00,off")
	if at, limit := week.Next(march(6, 18, 0)); week.At(march(8, 1, 0)) != 0 || !at.Equal(march(9, 8, 0)) || limit != mib {
		t.Errorf("after Friday evening comes %d at %v", limit, at)
	}
}

func TestAnEntryThatSummerTimeSkipsTakesEffectWhenTheClockHasJumped(t *testing.T) {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	// The clocks go from 02:00 to 03:00 at 01:00 UTC.
	table, jump := parsed(t, "02:30,1M 08:00,off"), march(29, 1, 0).In(berlin)
	if at, limit := table.Next(jump.Add(-time.Hour)); !at.Equal(jump) || limit != mib || table.At(jump) != mib {
		t.Errorf("the next change is to %d at %v", limit, at)
	}
	if at, _ := table.Next(jump); !at.Equal(march(29, 6, 0)) {
		t.Errorf("eight o'clock comes at %v", at)
	}
}

func TestABadEntryIsRefusedByName(t *testing.T) {
	for text, want := range map[string]string{
		"08:00,1M 25:00,1M": `"25:00,1M"`, "08:60,1M": `"08:60,1M"`, "08:00": `"08:00"`, "08:00,fast": `"08:00,fast"`, "Mo-08:00,1M": "the days are",
		"Mon-Fri-08:00,1M": `"Mon-Fri-08:00,1M"`, "08:00,1M 8:00,2M": "the same time", "10M:1M": "each direction", "08:00,10M:1M": "each direction",
		"1M 19:00,off": `"1M"`, "08:00,1M,19:00,off": "spaces", "08:00,-1": "negative", "08:00,50 Mbit": "bits", "100B": "less than", "": "empty",
		"1,5M": "comma", strings.Repeat("08:00,1M ", 500): "longer than",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q gives %v, want %s", text, err, want)
		}
	}
}

func TestALimitThatMayNotBeMeantIsDoubted(t *testing.T) {
	for text, want := range map[string]string{"08:00,2M": "all hours", "10Mb": "bits", "08:00,10Mb 19:00,off": "bits"} {
		if doubt := parsed(t, text).Doubt; !strings.Contains(doubt, want) {
			t.Errorf("%q: %q, want %s", text, doubt, want)
		}
	}
}
