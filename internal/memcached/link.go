package memcached

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

const (
	// maxReply bounds what one exchange may read: an object and the head.
	maxReply = 2 * (maxItem + maxLine)
	maxLine  = 512
)

var errReplyTooLong = errors.New("the reply is longer than anything that was asked for")

// link is one connection with a gomemcache client of its own. A shared client
// cannot tell which connection an operation gets, so it could not give each
// operation its own deadline.
type link struct {
	*memcache.Client
	conn *guardedConn
}

func dial(address string, deadline time.Time) (*link, error) {
	raw, err := (&net.Dialer{Deadline: deadline}).Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	return newLink(raw), nil
}

func newLink(raw net.Conn) *link {
	conn := &guardedConn{Conn: raw}
	client := memcache.NewFromSelector(onlyServer{raw.RemoteAddr()})
	client.DialContext = func(context.Context, string, string) (net.Conn, error) { return conn, nil }
	return &link{Client: client, conn: conn}
}

// replace stores item only if the server still has old, or nothing where old is nil.
func (l *link) replace(old, item *memcache.Item) error {
	if old == nil {
		return l.Add(item)
	}
	item.CasID = old.CasID
	return l.CompareAndSwap(item)
}

type onlyServer struct{ addr net.Addr }

func (s onlyServer) PickServer(string) (net.Addr, error) { return s.addr, nil }
func (s onlyServer) Each(f func(net.Addr) error) error   { return f(s.addr) }

// guardedConn stands between gomemcache and a server that it trusts too much:
// gomemcache allocates whatever length a reply declares, up to 4 GiB, reads any
// number of items, and extends its deadline with each.
type guardedConn struct {
	net.Conn
	// heard is set once the current exchange has read anything.
	heard bool
	// budget is what the exchange may still read, and value what is left of the item in progress.
	budget, value int
	line          []byte
}

// begin starts an exchange.
func (c *guardedConn) begin(deadline time.Time) error {
	c.heard, c.budget = false, maxReply
	return c.Conn.SetDeadline(deadline)
}

// SetDeadline leaves the exchange's deadline as it is.
func (c *guardedConn) SetDeadline(time.Time) error { return nil }

func (c *guardedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.heard = c.heard || n > 0
	if err := c.inspect(p[:n]); err != nil {
		return 0, err
	}
	return n, err
}

// inspect follows the framing of replies, so that it sees each declared length before gomemcache does.
func (c *guardedConn) inspect(data []byte) error {
	if c.budget -= len(data); c.budget < 0 {
		return errReplyTooLong
	}
	for len(data) > 0 {
		if c.value > 0 {
			n := min(c.value, len(data))
			c.value, data = c.value-n, data[n:]
			continue
		}
		part, rest, complete := bytes.Cut(data, []byte("\n"))
		if len(c.line)+len(part) > maxLine {
			return errReplyTooLong
		}
		c.line, data = append(c.line, part...), rest
		if !complete {
			break
		}
		line := c.line
		c.line = c.line[:0]
		if bytes.HasPrefix(line, []byte("VALUE ")) {
			size, err := declaredSize(line)
			if err != nil {
				return err
			}
			c.value = size + len("\r\n")
		}
	}
	return nil
}

// declaredSize reads "VALUE key flags size [cas]", splitting at single spaces as gomemcache does.
func declaredSize(line []byte) (int, error) {
	rest := bytes.TrimSuffix(line, []byte("\r"))
	var field []byte
	for range 4 {
		field, rest, _ = bytes.Cut(rest, []byte(" "))
	}
	size, err := strconv.ParseUint(string(field), 10, 32)
	if err != nil || size > maxItem {
		return 0, fmt.Errorf("a reply declares an item of %.24q bytes, and the limit is %d", field, maxItem)
	}
	return int(size), nil
}

// usage is how full a server is, with the items of all its users.
type usage struct{ bytes, capacity, items, evictions int64 }

// readUsage runs the stats command, which gomemcache lacks.
func readUsage(conn io.ReadWriter) (*usage, error) {
	if _, err := io.WriteString(conn, "stats\r\n"); err != nil {
		return nil, err
	}
	u := new(usage)
	wanted := map[string]*int64{"bytes": &u.bytes, "limit_maxbytes": &u.capacity, "curr_items": &u.items, "evictions": &u.evictions}
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		if lines.Text() == "END" {
			return u, nil
		}
		stat, ok := strings.CutPrefix(lines.Text(), "STAT ")
		if !ok {
			break
		}
		name, text, _ := strings.Cut(stat, " ")
		if value, err := strconv.ParseUint(text, 10, 48); err == nil && wanted[name] != nil {
			*wanted[name] = int64(value)
		}
	}
	return nil, errors.New("no statistics")
}
