package config

import (
	"strings"
	"testing"
	"time"
)

var goodSizes = map[string]Size{
	"0": 0, "1024": kib, "512MB": 512e6, "512 MiB": 512 * mib, "512 mib": 512 * mib, "512Mi": 512 * mib, " 512\u00a0MIB ": 512 * mib,
	"2g": 2 * gib, "2G": 2 * gib, "4k": 4 * kib, "1.5GiB": 1536 * mib, ".5k": 512, "2 gigabytes": 2e9, "100 bytes": 100, "1_000B": 1000,
}

var badSizes = map[string]string{
	"": "not a size", "big": "not a size", "12 parsecs": "not a size", "1e3": "not a size", "1 024 MB": "not a size", "50%": "not a size",
	"-1MB": "negative", "1,5GB": "comma", "1,024MB": "comma", "1.024": "whole number", "9999999EiB": "too large", "1EiB": "too large",
}

var goodDurations = map[string]time.Duration{
	"0": 0, "0s": 0, "90s": 90 * time.Second, "90 S": 90 * time.Second, "7d": 7 * day, "1h30m": 90 * time.Minute, "1 hour 30 min": 90 * time.Minute,
	"1.5h": 90 * time.Minute, "0.1s": 100 * time.Millisecond, "250MS": 250 * time.Millisecond, "2 weeks": 14 * day, "1y": 365 * day, "5µs": 5000,
}

var badDurations = map[string]string{
	"": "not a duration", "soon": "not a duration", "1:30": "not a duration", "1 month": "not a duration", "s": "not a duration",
	"30": "needs a unit", "1h30": "needs a unit", "1M": "minutes or months", "-5s": "negative", "1,5h": "comma", "1000y": "too long",
}

func TestSizes(t *testing.T) {
	for text, want := range goodSizes {
		if got, err := parseSize(text); got != want || err != nil {
			t.Errorf("%q is %d (%v), want %d", text, got, err, want)
		}
	}
	for text, cause := range badSizes {
		if got, err := parseSize(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q is %d (%v), want an error with %q", text, got, err, cause)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range goodDurations {
		if got, err := parseDuration(text); got.Std() != want || err != nil {
			t.Errorf("%q is %s (%v), want %s", text, got, err, want)
		}
	}
	for text, cause := range badDurations {
		if got, err := parseDuration(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q is %s (%v), want an error with %q", text, got, err, cause)
		}
	}
}

func FuzzSize(f *testing.F) {
	for text := range goodSizes {
		f.Add(text)
	}
	for text := range badSizes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if size, err := parseSize(text); err == nil {
			if again, err := parseSize(size.String()); size < 0 || again != size || err != nil {
				t.Fatalf("%q is %d, which prints as %s, which is %d (%v)", text, int64(size), size, int64(again), err)
			}
		}
	})
}

func FuzzDuration(f *testing.F) {
	for text := range goodDurations {
		f.Add(text)
	}
	for text := range badDurations {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		d, err := parseDuration(text)
		if err != nil {
			return
		}
		if again, err := parseDuration(d.String()); d < 0 || again != d || err != nil {
			t.Fatalf("%q is %d, which prints as %s, which is %d (%v)", text, int64(d), d, int64(again), err)
		}
		// The standard library truncates each term, where this parser truncates their sum.
		if standard, err := time.ParseDuration(text); err == nil && (standard-d.Std()).Abs() > time.Microsecond {
			t.Fatalf("%q is %s, but %s to the standard library", text, d, standard)
		}
	})
}
