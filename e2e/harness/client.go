package harness

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
)

// Host is what requests to a node name unless they have a Host header. It is
// the same for every node, so that the nodes of a cluster share their keys.
const Host = "example.test"

// URL returns the absolute form of a target on Host, as purges and explain take it.
func URL(target string) string { return "http://" + Host + target }

// Client sends requests exactly as given: it adds no User-Agent or Accept-Encoding,
// decompresses nothing, and follows no redirect. It keeps connections alive.
type Client struct {
	// URL is the server's scheme and address.
	URL string
	// Header is sent with every request that does not have the same field.
	Header []string
	HTTP   *http.Client

	t    testing.TB
	host string
}

// Request is one request. Method defaults to GET. A Body of unknown length is sent in chunks.
type Request struct {
	Method, Target string
	Header         []string
	Body           io.Reader
	// Context ends the request early. The default allows it Patience.
	Context context.Context
}

// NewClient returns a client of the server at base. An empty host means the server's address.
func NewClient(t testing.TB, base, host string) *Client {
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 256, MaxResponseHeaderBytes: 4 << 20}
	t.Cleanup(transport.CloseIdleConnections)
	return &Client{t: t, URL: base, host: host, HTTP: &http.Client{
		Transport:     transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

func (c *Client) transport() *http.Transport { return c.HTTP.Transport.(*http.Transport) }

// From returns a client whose connections come from another loopback address, such as "127.0.0.2".
func (c *Client) From(ip string) *Client {
	other := NewClient(c.t, c.URL, c.host)
	other.transport().DialContext = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}).DialContext
	return other
}

// HTTPS returns a client of the node's TLS port that names host, trusts ca, and speaks HTTP/2 or else HTTP/1.1.
func (n *Node) HTTPS(ca *CA, host string, http2 bool) *Client {
	c := NewClient(n.t, "https://"+n.TLSAddr, host)
	protocols := new(http.Protocols)
	protocols.SetHTTP1(!http2)
	protocols.SetHTTP2(http2)
	c.transport().Protocols = protocols
	c.transport().TLSClientConfig = &tls.Config{RootCAs: ca.Pool, ServerName: host}
	return c
}

// Get is Do with GET.
func (c *Client) Get(target string, header ...string) *Response {
	c.t.Helper()
	return c.Do(http.MethodGet, target, header...)
}

// Post sends a body.
func (c *Client) Post(target, body string, header ...string) *Response {
	c.t.Helper()
	return c.Send(Request{Method: http.MethodPost, Target: target, Header: header, Body: strings.NewReader(body)})
}

// Do sends a request that has no body.
func (c *Client) Do(method, target string, header ...string) *Response {
	c.t.Helper()
	return c.Send(Request{Method: method, Target: target, Header: header})
}

// Send reads the whole response, and fails the test if the exchange breaks.
func (c *Client) Send(r Request) *Response {
	c.t.Helper()
	response := c.Try(r)
	response.want(true, "")
	return response
}

// Try is Send for an exchange that may break, which Response.Err then tells.
func (c *Client) Try(r Request) *Response {
	response := c.Open(r)
	response.ReadBody()
	return response
}

// Open returns once the head has arrived. Read the body from Response.Stream or
// with ReadBody, or leave it with Close. A failure is in Response.Err.
func (c *Client) Open(r Request) *Response {
	response := &Response{t: c.t, label: cmp.Or(r.Method, http.MethodGet) + " " + r.Target, Header: http.Header{}, Stream: http.NoBody}
	ctx, cancel := r.Context, func() {}
	if ctx == nil {
		ctx, cancel = context.WithTimeout(c.t.Context(), Patience)
	}
	response.cancel = cancel
	request, err := http.NewRequestWithContext(ctx, r.Method, c.URL, r.Body)
	if err != nil {
		response.Err = err
		return response
	}
	setTarget(request.URL, r.Target)
	request.Header = parseHeader(r.Header)
	for name, values := range parseHeader(slices.Concat(c.Header, []string{"User-Agent:"})) {
		if _, given := request.Header[name]; !given {
			request.Header[name] = values
		}
	}
	request.Host = cmp.Or(request.Header.Get("Host"), c.host)
	head, err := c.HTTP.Do(request)
	response.take(head, err)
	return response
}

// setTarget keeps net/url from changing a byte of the target.
func setTarget(u *url.URL, target string) {
	if !strings.HasPrefix(target, "//") {
		u.Opaque = target
		return
	}
	u.RawPath, u.RawQuery, u.ForceQuery = strings.Cut(target, "?")
	u.Path, _ = url.PathUnescape(u.RawPath)
}

func parseHeader(lines []string) http.Header {
	header := http.Header{}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		header.Add(name, strings.TrimSpace(value))
	}
	return header
}

// Crowd starts count requests at once. The function that it returns waits for their responses.
func Crowd(t testing.TB, count int, request func(i int) *Response) (wait func() []*Response) {
	responses := make([]*Response, count)
	var running sync.WaitGroup
	for i := range responses {
		running.Go(func() { responses[i] = request(i) })
	}
	t.Cleanup(running.Wait)
	return func() []*Response {
		running.Wait()
		return responses
	}
}

// Background is a Crowd of one.
func Background(t testing.TB, request func() *Response) (wait func() *Response) {
	all := Crowd(t, 1, func(int) *Response { return request() })
	return func() *Response { return all()[0] }
}
