package origin

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

const (
	// maxHead leaves room for 256 KiB of tags.
	maxHead   = 512 << 10
	maxFields = 8192
	// maxConnectionOptions bounds the cost of removing the fields that Connection names.
	maxConnectionOptions = 64
)

// framing is how the end of a body is found (RFC 9112 §6.3).
type framing uint8

const (
	noBody framing = iota
	byLength
	byChunks
	byClose
)

// head is a parsed status line and header section.
type head struct {
	status int
	// fields lack the hop-by-hop ones and Content-Length.
	fields  header.List
	length  int64
	framing framing
	// persistent says that the connection may carry another exchange.
	persistent bool
}

// parseHead parses text, which ends with its empty line, as an answer to method.
func parseHead(text, method string) (head, error) {
	line, rest := cutLine(text)
	status, legacy, ok := parseStatusLine(line)
	if !ok {
		return head{}, invalid("the status line is %.64q", line)
	}
	fields, err := parseFields(rest)
	if err != nil {
		return head{}, err
	}
	h := head{status: status, length: wire.Unknown}
	var c controls
	if h.fields, err = c.extract(fields, status); err != nil {
		return head{}, err
	}
	h.persistent = !c.close && (!legacy || c.keepAlive)
	if c.hasLength {
		h.length = c.length
	}

	switch {
	case status < http.StatusOK || status == http.StatusNoContent:
		// An origin that frames a body here may well send one.
		h.persistent = h.persistent && h.length <= 0 && !c.coded
		h.length = 0
	case c.coded && c.hasLength:
		return head{}, invalid("it has both Transfer-Encoding and Content-Length")
	case c.coded && legacy:
		return head{}, invalid("HTTP/1.0 has no Transfer-Encoding")
	case method == http.MethodHead || status == http.StatusNotModified || h.length == 0:
	case c.chunked:
		h.framing = byChunks
	case c.hasLength:
		h.framing = byLength
	default:
		h.framing, h.persistent = byClose, false
	}
	return h, nil
}

// cutLine also takes a bare LF as the end of a line (RFC 9112 §2.2). No later
// hop can read that differently, since every field is written anew.
func cutLine(text string) (line, rest string) {
	end := strings.IndexByte(text, '\n')
	if end < 0 {
		return text, ""
	}
	return strings.TrimSuffix(text[:end], "\r"), text[end+1:]
}

// parseStatusLine reports as legacy an answer in HTTP/1.0.
func parseStatusLine(line string) (status int, legacy, ok bool) {
	const shortest = len("HTTP/1.1 200")
	if len(line) < shortest || !strings.HasPrefix(line, "HTTP/1.") || !isDigit(line[7]) || line[8] != ' ' {
		return 0, false, false
	}
	for _, c := range []byte(line[9:shortest]) {
		if !isDigit(c) {
			return 0, false, false
		}
		status = status*10 + int(c-'0')
	}
	phrase := line[shortest:]
	return status, line[7] == '0', status >= 100 && (phrase == "" || phrase[0] == ' ' && header.ValidValue(phrase))
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

// parseFields parses a header or trailer section. It mends what RFC 9112 §5
// tells a proxy to mend, folded lines and space before a colon, except in a
// framing field, where the origin's meaning would be a guess.
func parseFields(text string) (header.List, error) {
	lines := strings.Count(text, "\n") - 1
	if lines > maxFields {
		return nil, invalid("it has more than %d field lines", maxFields)
	}
	fields := make(header.List, 0, max(lines, 0))
	for {
		var line string
		if line, text = cutLine(text); line == "" {
			return fields, nil
		}
		name, value, found := strings.Cut(line, ":")
		if !found {
			return nil, invalid("field line %d has no colon", len(fields)+1)
		}
		f := header.Field{Name: name, Value: header.Trim(value)}
		mended := false
		if startsBlank(text) {
			f.Value, text = unfold(f.Value, text)
			mended = true
		}
		if !header.ValidName(name) {
			f.Name, mended = strings.TrimRight(name, " \t"), true
		}
		if mended && (isFraming(f) || !header.ValidName(f.Name)) || !header.ValidValue(f.Value) {
			return nil, invalid("the field %.64q is malformed", name)
		}
		fields = append(fields, f)
	}
}

func startsBlank(text string) bool { return text != "" && (text[0] == ' ' || text[0] == '\t') }

// unfold joins to value the continuation lines at the start of text.
func unfold(value, text string) (joined, rest string) {
	parts := []string{value}
	for startsBlank(text) {
		var line string
		line, text = cutLine(text)
		parts = append(parts, header.Trim(line))
	}
	return header.Trim(strings.Join(parts, " ")), text
}

// controls is what the fields that describe the connection and the framing say.
type controls struct {
	length    int64
	hasLength bool
	// coded is set by any Transfer-Encoding.
	coded, chunked   bool
	close, keepAlive bool
	options          int
}

// extract reads the controls from fields, and returns the end-to-end fields in the same array.
func (c *controls) extract(fields header.List, status int) (header.List, error) {
	kept := fields[:0]
	// Most heads have no hop-by-hop field but a plain Connection, and skip the search for others.
	search := false
	for _, f := range fields {
		var err error
		keep := false
		switch {
		case f.Is("Content-Length"):
			err = c.readLength(f.Value)
		case f.Is("Transfer-Encoding"):
			err = c.readCodings(f.Value)
		case f.Is("Connection"):
			keep, err = c.readOptions(f.Value)
			search = search || keep
		default:
			keep = true
			search = search || mayBeHopByHop(f.Name)
		}
		if err != nil {
			return nil, err
		}
		if keep {
			kept = append(kept, f)
		}
	}
	if search {
		upgrade := kept.Join("Upgrade")
		kept.DelHopByHop()
		if status == http.StatusSwitchingProtocols && upgrade != "" {
			kept.Add("Upgrade", upgrade)
		}
	}
	return kept, nil
}

// mayBeHopByHop goes by the initials of Keep-Alive, Proxy-*, TE and Upgrade.
func mayBeHopByHop(name string) bool {
	initial := name[0] | 0x20
	return initial == 'k' || initial == 'p' || initial == 't' || initial == 'u'
}

// readLength accepts repeats of one number (RFC 9110 §8.6).
func (c *controls) readLength(value string) error {
	for member := range strings.SplitSeq(value, ",") {
		n, err := strconv.ParseUint(header.Trim(member), 10, 63)
		if err != nil {
			return invalid("Content-Length is %.64q", value)
		}
		if c.hasLength && c.length != int64(n) {
			return invalid("Content-Length is both %d and %d", c.length, n)
		}
		c.length, c.hasLength = int64(n), true
	}
	return nil
}

// compressions are never offered to an origin. To drop one's label along with
// Transfer-Encoding would pass compressed bytes off as the content.
var compressions = []string{"gzip", "x-gzip", "deflate", "compress", "x-compress", "br", "zstd"}

// readCodings leaves a body whose last coding is not chunked to end with the connection.
func (c *controls) readCodings(value string) error {
	c.coded = true
	for member := range strings.SplitSeq(value, ",") {
		coding := strings.ToLower(header.Trim(member))
		// After chunked, even an unknown coding would leave chunk sizes in the content.
		if c.chunked || !header.ValidName(header.Trim(member)) || slices.Contains(compressions, coding) {
			return invalid("Transfer-Encoding is %.64q", value)
		}
		c.chunked = coding == "chunked"
	}
	return nil
}

// readOptions reports whether a Connection line names other fields.
func (c *controls) readOptions(value string) (names bool, err error) {
	for option := range header.Members(value) {
		if c.options++; c.options > maxConnectionOptions {
			return false, invalid("Connection has more than %d options", maxConnectionOptions)
		}
		switch {
		case header.SameName(option, "close"):
			c.close = true
		case header.SameName(option, "keep-alive"):
			c.keepAlive = true
		default:
			names = true
		}
	}
	return names, nil
}
