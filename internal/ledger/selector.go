package ledger

// Kind says how a Selector matches.
type Kind uint8

// The kinds of selector. Their numbers are stored.
const (
	URL Kind = iota + 1
	Prefix
	Host
	Tag
	Pattern
	All
)

// Selector names a set of objects.
type Selector struct {
	Kind Kind
	// Host is canonical for both schemes. For a URL, Prefix, Tag or Pattern,
	// an empty one means every host.
	Host string
	// Value is a URL's target, a Prefix of targets, or a Tag.
	Value string
	// Conditions must all hold for a Pattern to match.
	Conditions []Condition
}

// Condition is an unanchored RE2 search in one part of an object.
type Condition struct {
	// Part is one of the constants below, or the name of a response header,
	// whose lines are joined by commas. An absent header reads as empty.
	Part   string
	Regexp string
}

// The parts of an object that are not headers.
const (
	PartHost   = ":host"
	PartTarget = ":target"
	// PartURL is tried as "http://host/target" and "https://host/target".
	PartURL = ":url"
)

// Purge removes, or if Soft makes stale, all that any of its selectors matches.
type Purge struct {
	Selectors []Selector
	Soft      bool
}

// Verdict is the outcome of a check. The zero value means that no record matched.
type Verdict struct {
	Gone bool
	// StaleSince is when a soft purge matched, in Unix nanoseconds, or zero.
	// A selector that was purged more than once counts from its last time.
	StaleSince int64
}
