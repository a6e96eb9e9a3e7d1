package origin

import (
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/reason"
)

// Request is what to ask of an origin.
type Request struct {
	// Target is sent byte for byte. Host is the client's, which host_header may replace.
	Method, Target, Host string
	// Header is complete but for Host and the framing fields, which are ignored in it.
	Header header.List

	// Body, if not nil, is read on another goroutine and sent piece by piece.
	// Once Do has failed or the Response is closed, no further Read is begun.
	Body io.Reader
	// Length is the body's, or wire.Unknown.
	Length int64
	// Trailer, if not nil, gives the fields that follow a body of unknown length.
	Trailer func() header.List

	// Interim, if not nil, receives 1xx responses other than 101, on Do's goroutine.
	Interim func(status int, h header.List)
	// Context, if not nil, gives a context that ends the exchange. It is called
	// at most once, from Do or Read, after a quarter of a second of waiting.
	Context func() context.Context
}

func (r *Request) hasBody() bool { return r.Body != nil && r.Length != 0 }

// replayable reports whether the request may be sent again after an origin may have seen it.
func (r *Request) replayable() bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return !r.hasBody()
	}
	return false
}

func (r *Request) methodTakesBody() bool {
	return r.Method == http.MethodPost || r.Method == http.MethodPut || r.Method == http.MethodPatch
}

// taintsConnection reports whether no other client's request may follow this one.
func (r *Request) taintsConnection() bool {
	// An origin that ignores an unexpected body reads it as a second request,
	// and the answer to that would be taken for the next client's.
	if r.hasBody() && !r.methodTakesBody() {
		return true
	}
	// These schemes log in the connection, not the request.
	for credentials := range r.Header.Values("Authorization") {
		scheme, _, _ := strings.Cut(credentials, " ")
		if header.SameName(scheme, "NTLM") || header.SameName(scheme, "Negotiate") {
			return true
		}
	}
	return r.Header.HasToken("Connection", "close")
}

// validate refuses what could end a line or the head early. It quotes no values, which may be secret.
func (r *Request) validate() error {
	switch {
	case !header.ValidName(r.Method) || r.Method == http.MethodConnect:
		return fail(reason.BadRequest, "the method %.32q cannot be sent to an origin", r.Method)
	case !validTarget(r.Target):
		return fail(reason.BadRequest, "the request's target is empty, or has a space or control character")
	case r.Host != "" && !header.ValidHost(r.Host):
		return fail(reason.BadRequest, "the request's host %.64q is malformed", r.Host)
	}
	return validateFields(r.Header)
}

func validateFields(fields header.List) error {
	for _, f := range fields {
		if !header.ValidName(f.Name) || !header.ValidValue(f.Value) {
			return fail(reason.BadRequest, "the request's field %.64q is malformed", f.Name)
		}
	}
	return nil
}

func validTarget(target string) bool {
	for i := range len(target) {
		if c := target[i]; c <= ' ' || c == 0x7f {
			return false
		}
	}
	return target != ""
}

func (r *Request) appendHead(dst []byte, to *settings) []byte {
	dst = append(dst, r.Method...)
	dst = append(dst, ' ')
	dst = append(dst, r.Target...)
	dst = append(dst, " HTTP/1.1\r\n"...)
	if to.fixedHost || r.Host == "" {
		dst = header.Append(dst, "Host", to.host)
	} else {
		dst = header.Append(dst, "Host", r.Host)
	}
	dst = appendFields(dst, r.Header)
	switch {
	case r.Body != nil && r.Length < 0:
		dst = append(dst, "Transfer-Encoding: chunked\r\n"...)
	case r.Body != nil:
		dst = append(dst, "Content-Length: "...)
		dst = strconv.AppendInt(dst, r.Length, 10)
		dst = append(dst, "\r\n"...)
	case r.methodTakesBody():
		dst = append(dst, "Content-Length: 0\r\n"...)
	}
	return append(dst, "\r\n"...)
}

func appendFields(dst []byte, fields header.List) []byte {
	for _, f := range fields {
		if !f.Is("Host") && !isFraming(f) && !posesAsFraming(f) {
			dst = header.Append(dst, f.Name, f.Value)
		}
	}
	return dst
}

// posesAsFraming reports whether an origin that reads "_" as "-" would take the field for framing.
func posesAsFraming(f header.Field) bool { return f.Is("Content_Length") || f.Is("Transfer_Encoding") }

func isFraming(f header.Field) bool { return f.Is("Content-Length") || f.Is("Transfer-Encoding") }
