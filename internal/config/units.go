package config

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// maxSize keeps sums and percentages of sizes clear of overflow.
const maxSize = 1 << 55

var (
	sizeSyntax   = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?([a-z]*)$`)
	durationTerm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?([a-zA-Zµμ]*) ?`)
	sizeWords    = strings.NewReplacer("bytes", "b", "byte", "b",
		"kilo", "k", "mega", "m", "giga", "g", "tera", "t", "kibi", "ki", "mebi", "mi", "gibi", "gi", "tebi", "ti")
)

const day = 24 * time.Hour

var durationUnits = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond,
	"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond, "milliseconds": time.Millisecond,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day,
	"w": 7 * day, "week": 7 * day, "weeks": 7 * day,
	"y": 365 * day, "year": 365 * day, "years": 365 * day,
}

// quantity evens out the spacing of a size or duration, and refuses what neither can be.
func quantity(text string) (string, error) {
	tidy := strings.ReplaceAll(strings.Join(strings.Fields(text), " "), "_", "")
	switch {
	case len(tidy) > 64:
		return "", errors.New("the value is too long")
	case strings.HasPrefix(tidy, "-"):
		return "", fmt.Errorf("%q is negative", text)
	case strings.Contains(tidy, ","):
		return "", fmt.Errorf("the comma in %q could mark decimals or thousands; write 1.5 or 1500", text)
	}
	return tidy, nil
}

func parseSize(text string) (Size, error) {
	tidy, err := quantity(text)
	if err != nil {
		return 0, err
	}
	malformed := fmt.Errorf(`%q is not a size such as "512MiB" or "2GB"`, text)
	parts := sizeSyntax.FindStringSubmatch(strings.ToLower(tidy))
	if parts == nil {
		return 0, malformed
	}
	unit := sizeWords.Replace(parts[2])
	if len(unit) == 1 && unit != "b" {
		unit += "ib" // A lone letter is binary, as it is to nginx, Varnish and Docker.
	}
	if _, err := humanize.ParseBytes("1" + unit); err != nil {
		return 0, malformed
	}
	if (unit == "" || unit == "b") && strings.Contains(parts[1], ".") {
		return 0, fmt.Errorf("%q is not a whole number of bytes; add a unit, or leave out the point", text)
	}
	n, err := humanize.ParseBytes(parts[1] + unit)
	if err != nil || n > maxSize {
		return 0, fmt.Errorf("%q is too large", text)
	}
	return Size(n), nil
}

// String returns the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	if s == 0 {
		return "0"
	}
	for _, unit := range []struct {
		name string
		size Size
	}{{"TiB", gib << 10}, {"TB", 1e12}, {"GiB", gib}, {"GB", 1e9}, {"MiB", mib}, {"MB", 1e6}, {"KiB", kib}, {"kB", 1e3}} {
		if s%unit.size == 0 {
			return strconv.FormatInt(int64(s/unit.size), 10) + unit.name
		}
	}
	return strconv.FormatInt(int64(s), 10) + "B"
}

func parseDuration(text string) (Duration, error) {
	rest, err := quantity(text)
	if err != nil || rest == "0" {
		return 0, err
	}
	malformed := fmt.Errorf(`%q is not a duration such as "500ms", "90s", "1h30m" or "7d"`, text)
	total := new(big.Rat)
	for first := true; first || rest != ""; first = false {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return 0, malformed
		}
		rest = rest[len(term[0]):]
		unit, known := durationUnits[strings.ToLower(term[2])]
		number, numeric := new(big.Rat).SetString(term[1])
		switch {
		case term[2] == "" && rest == "":
			return 0, fmt.Errorf(`%q needs a unit, such as "%ss" or "%[2]sms"`, text, term[1])
		case term[2] == "M":
			return 0, fmt.Errorf(`the M in %q could be minutes or months; write "m" for minutes, or count days`, text)
		case !known || !numeric:
			return 0, malformed
		}
		total.Add(total, number.Mul(number, big.NewRat(int64(unit), 1)))
	}
	// Half the range is left free, so that a duration can be added to the present time.
	if total.Cmp(big.NewRat(math.MaxInt64/2, 1)) > 0 {
		return 0, fmt.Errorf("%q is too long", text)
	}
	return Duration(new(big.Int).Quo(total.Num(), total.Denom()).Int64()), nil
}

// String returns the duration exactly, in the largest unit that divides it.
func (d Duration) String() string {
	if d == 0 {
		return "0s"
	}
	for _, name := range []string{"d", "h", "m", "s", "ms", "us"} {
		if unit := durationUnits[name]; d.Std()%unit == 0 {
			return strconv.FormatInt(int64(d.Std()/unit), 10) + name
		}
	}
	return strconv.FormatInt(int64(d), 10) + "ns"
}
