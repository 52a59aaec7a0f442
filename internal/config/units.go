package config

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

var spaceAtUnit = regexp.MustCompile(`[\s\p{Zs}]*([\pL%])[\s\p{Zs}]*`)

// squeeze drops the white space around units, but not between digits: "1 30s" is not 130s.
func squeeze(text string) string { return spaceAtUnit.ReplaceAllString(strings.TrimSpace(text), "$1") }

// leadingZero matches the whole numbers that Go and YAML 1.1 read as octal, and people as decimal.
var leadingZero = regexp.MustCompile(`^[-+]?0[0-9_]{2,}$`)

const octalOrDecimal = "%q could be octal or decimal; leave out the leading zero"

// commaHint ends an error about a number. 1,500 is 1500 to some, and 1.5 to others.
func commaHint(text string) string {
	if strings.Contains(text, ",") {
		return "; a comma is ambiguous, so write a decimal point, and no thousands separator"
	}
	return ""
}

// Size is a number of bytes, or of bytes a second, and a pflag.Value. KiB, MiB and so
// on are powers of 1,024, as are the bare K, M, G, T and P; KB, MB and so on are
// powers of 1,000. Case is ignored, and so is a final "/s".
type Size uint64

const sizeUnits = "kmgtp"

var bitRate = regexp.MustCompile(`[KMGTP]i?b/s$`)

var sizePattern = regexp.MustCompile(`^(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(?:([kmgtp])(i|ib|b)?|b|bytes?)?(?:/s)?$`)

// Set parses text such as 64MiB, 64MB, 64M, 1.5 GiB or 4096.
func (s *Size) Set(text string) error {
	match := sizePattern.FindStringSubmatch(strings.ToLower(squeeze(text)))
	if match == nil {
		return fmt.Errorf("%q is not a size such as 64MiB, 500MB or 1.5GiB%s", text, commaHint(text))
	}
	if bitRate.MatchString(squeeze(text)) {
		return fmt.Errorf("%q could be bits or bytes a second; give bytes, with a capital B", text)
	}
	bytes, _ := new(big.Rat).SetString(match[1])
	if match[2] == "" && !bytes.IsInt() {
		return fmt.Errorf("%q is a fraction of a byte; add a unit such as MiB", text)
	}
	base := big.NewRat(1024, 1)
	if match[3] == "b" {
		base = big.NewRat(1000, 1)
	}
	if match[2] != "" {
		for range strings.Index(sizeUnits, match[2]) + 1 {
			bytes.Mul(bytes, base)
		}
	}
	whole := new(big.Int).Quo(bytes.Num(), bytes.Denom())
	if !whole.IsInt64() {
		return fmt.Errorf("the size %q is too large", text)
	}
	*s = Size(whole.Uint64())
	return nil
}

// String is exact: Set reads it back as the same size.
func (s Size) String() string {
	n, unit := uint64(s), ""
	for i := 0; i < len(sizeUnits) && n != 0 && n%1024 == 0; i++ {
		n, unit = n/1024, strings.ToUpper(sizeUnits[i:i+1])+"iB"
	}
	return strconv.FormatUint(n, 10) + unit
}

// Type names the value in help.
func (Size) Type() string { return "size" }

// UnmarshalText is Set, for fields that ReadYAML fills.
func (s *Size) UnmarshalText(text []byte) error { return s.Set(string(text)) }

// Percent is a fraction from 0 to 1, and a pflag.Value.
type Percent float64

// Set parses text such as 80% or 0.8.
func (p *Percent) Set(text string) error {
	number, percent := strings.CutSuffix(squeeze(text), "%")
	fraction, err := strconv.ParseFloat(number, 64)
	if percent {
		fraction /= 100
	}
	if err != nil || !(fraction >= 0 && fraction <= 1) {
		return fmt.Errorf("%q is not a share from 0%% to 100%%, such as 80%% or 0.8%s", text, commaHint(text))
	}
	*p = Percent(fraction)
	return nil
}

func (p Percent) String() string {
	if p == 0 {
		return "0" // which help does not show as a default
	}
	return strconv.FormatFloat(100*float64(p), 'g', 12, 64) + "%"
}

// Type names the value in help.
func (Percent) Type() string { return "percent" }

// UnmarshalText is Set, for fields that ReadYAML fills.
func (p *Percent) UnmarshalText(text []byte) error { return p.Set(string(text)) }

// Duration is a time.Duration that is not negative and may count days and weeks, and a pflag.Value.
type Duration time.Duration

const day = 24 * time.Hour

var (
	durationTerm  = regexp.MustCompile(`^(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(\pL+)`)
	durationUnits = map[time.Duration][]string{
		time.Nanosecond:  {"ns"},
		time.Microsecond: {"us", "\u00b5s", "\u03bcs"},
		time.Millisecond: {"ms", "msec", "millisecond", "milliseconds"},
		time.Second:      {"s", "sec", "secs", "second", "seconds"},
		time.Minute:      {"m", "min", "mins", "minute", "minutes"},
		time.Hour:        {"h", "hr", "hrs", "hour", "hours"},
		day:              {"d", "day", "days"},
		7 * day:          {"w", "week", "weeks"},
	}
)

// Set parses text such as 500ms, 1h30m, 7d, 2w or "1 hour 30 minutes".
func (d *Duration) Set(text string) error {
	rest, sum := squeeze(text), new(big.Rat)
	if rest == "0" {
		rest = "0s"
	}
	for first := true; first || rest != ""; first = false {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return fmt.Errorf("%q is not a duration such as 500ms, 10s, 1h30m or 7d%s", text, commaHint(text))
		}
		unit, err := durationUnit(term[2])
		if err != nil {
			return fmt.Errorf("%q is not a duration: %w", text, err)
		}
		count, _ := new(big.Rat).SetString(term[1])
		sum.Add(sum, count.Mul(count, big.NewRat(int64(unit), 1)))
		rest = rest[len(term[0]):]
	}
	whole := new(big.Int).Quo(sum.Num(), sum.Denom())
	if !whole.IsInt64() {
		return fmt.Errorf("the duration %q is too long", text)
	}
	*d = Duration(whole.Int64())
	return nil
}

func durationUnit(name string) (time.Duration, error) {
	if name == "M" {
		return 0, errors.New("the unit M could be minutes or months; write m, or count days")
	}
	for unit, names := range durationUnits {
		if slices.Contains(names, strings.ToLower(name)) {
			return unit, nil
		}
	}
	return 0, errors.New("its unit must be ms, s, m, h, d or w")
}

func (d Duration) String() string {
	switch t := time.Duration(d); {
	case t == 0:
		return "0"
	case t%day == 0:
		return fmt.Sprintf("%dd", t/day)
	case t%time.Hour == 0:
		return fmt.Sprintf("%dh", t/time.Hour)
	case t%time.Minute == 0:
		return strings.TrimSuffix(t.String(), "0s")
	default:
		return t.String()
	}
}

// Type names the value in help.
func (Duration) Type() string { return "duration" }

// UnmarshalText is Set, for fields that ReadYAML fills.
func (d *Duration) UnmarshalText(text []byte) error { return d.Set(string(text)) }
