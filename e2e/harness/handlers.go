package harness

import (
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

// InTurn returns a handler that gives each request to the next of the handlers, and all the rest to the last.
func InTurn(handlers ...http.HandlerFunc) http.HandlerFunc {
	var turn atomic.Int64
	return func(w http.ResponseWriter, r *http.Request) {
		handlers[min(int(turn.Add(1)), len(handlers))-1](w, r)
	}
}

// Document returns a handler that honours ranges and conditions, by the ETag and Last-Modified in its header.
func Document(body string, header ...string) http.HandlerFunc {
	modified, _ := http.ParseTime(parseHeader(header).Get("Last-Modified"))
	return func(w http.ResponseWriter, r *http.Request) {
		SetHeader(w, header...)
		http.ServeContent(w, r, "", modified, strings.NewReader(body))
	}
}

// Echo returns a handler whose body is the value of one of the request's fields.
func Echo(field string, header ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		Respond(http.StatusOK, strings.Join(r.Header.Values(field), ", "), header...)(w, r)
	}
}

// HangUp is a handler that closes the connection, or resets the stream, with no more said.
func HangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

// Ago returns the HTTP date of a while ago.
func Ago(while time.Duration) string { return time.Now().Add(-while).UTC().Format(http.TimeFormat) }

// WantNext requires that a stream goes on with exactly this text, and waits for no more than that.
func (r *Response) WantNext(text string) *Response {
	r.t.Helper()
	got := make([]byte, len(text))
	if r.Err == nil {
		_, r.Err = io.ReadFull(r.Stream, got)
	}
	return r.want(string(got) == text, "%s next, not %s", abridge(text), abridge(string(got)))
}

// WantBroken requires that the client could tell that the exchange did not end well.
func (r *Response) WantBroken() {
	r.t.Helper()
	if r.Err == nil && r.Status < http.StatusInternalServerError {
		r.t.Errorf("%s: want a broken transfer; got %s", r.label, r)
	}
}

// WantField requires that the latest request for a path had a field whose lines, joined
// by ", ", are value. "" requires its absence.
func (o *Origin) WantField(path, name, value string) {
	o.t.Helper()
	last := o.Last(path)
	got := strings.Join(last.Header.Values(name), ", ")
	if name == "Host" {
		got = last.Host
	}
	if got != value {
		o.t.Errorf("the origin got %s with %s: %q, want %q", last.Target, name, got, value)
	}
}
