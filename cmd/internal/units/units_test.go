package units

import (
	"strings"
	"testing"
	"time"
)

func TestSizesAreReadAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "010": 10, "512b": 512, "64k": 64 << 10, "1.5G": 3 << 29, "16 MiB": 16 << 20, "16mb": 16e6, " 2Ti ": 2 << 40,
		".5M": 1 << 19, "0x1000": 4096, "0X1B": 27, "+1K": 1024, "0.1K": 102, "9223372036854775807": 1<<63 - 1, "7E": 7 << 60,
	} {
		if got, err := ParseSize(text); err != nil || got != want {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestABadSizeIsRefusedWithItsCause(t *testing.T) {
	for text, cause := range map[string]string{
		"": "empty", "-1": "negative", "1,5G": "comma", "8E": "too large", "0x8000000000000000": "too large", "1.5": "whole number",
		"0.0001K": "whole number", "3Q": "unknown unit", "M": "not a size", "1e6": "not a size", "1.2.3": "not a size", "NaN": "not a size",
	} {
		if got, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("ParseSize(%q) = %d, %v; want an error about %q", text, got, err, cause)
		}
	}
}

func TestRatesMayNameTheSecondButNotBits(t *testing.T) {
	for text, want := range map[string]int64{"16M/s": 16 << 20, "10 MB/S": 10e6, "5mb/s": 5e6, "2MBps": 2e6, "1MiB/s": 1 << 20, "0": 0, "off": 0} {
		if got, err := ParseRate(text); err != nil || got != want {
			t.Errorf("ParseRate(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"100Mbps", "1Gbit/s", "/s", "1M/h"} {
		if got, err := ParseRate(text); err == nil {
			t.Errorf("ParseRate(%q) = %d", text, got)
		}
	}
}

func TestDurationsAreGosAndABareNumberIsSeconds(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"30": 30 * time.Second, "0.5": time.Second / 2, "500ms": time.Second / 2, "1h30m": 90 * time.Minute, "10 min": 10 * time.Minute, "2S": 2 * time.Second,
		"1d": 24 * time.Hour, "1.5 days": 36 * time.Hour, "1w2d3h": 219 * time.Hour, "2 hrs": 2 * time.Hour,
	} {
		if got, err := ParseDuration(text); err != nil || got != want {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for text, cause := range map[string]string{"-1s": "negative", "1,5s": "comma", "soon": "not a duration", "99999999999h": "too long", "99999w": "too long"} {
		if _, err := ParseDuration(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("ParseDuration(%q): %v; want an error about %q", text, err, cause)
		}
	}
}

func TestElapsedTimeShowsItsTwoLargestUnits(t *testing.T) {
	for d, want := range map[time.Duration]string{
		1500 * time.Millisecond: "1.5s", 42 * time.Second: "42s", 125 * time.Second: "2m05s", 26 * time.Hour: "26h00m", 51 * time.Hour: "2d03h",
	} {
		if got := Elapsed(d); got != want {
			t.Errorf("Elapsed(%v) = %q, want %q", d, got, want)
		}
	}
}

func TestARateWithASmallBIsBytesAndIsDoubted(t *testing.T) {
	for text, doubted := range map[string]bool{"8Mb/s": true, "8 Mb ": true, "8000Kb/S": true, "8MB/s": false, "8mb/s": false} {
		if rate, err := ParseRate(text); rate != 8e6 || err != nil || strings.HasSuffix(DoubtRate(text), "give 1000000") != doubted {
			t.Errorf("%q is %d, %v, with the warning %q", text, rate, err, DoubtRate(text))
		}
	}
}
