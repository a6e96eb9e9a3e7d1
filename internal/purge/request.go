package purge

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/wire"
)

// maxBody bounds the JSON of one purge.
const maxBody = 4 << 20

var (
	errBodyTooLarge = fmt.Errorf("the body is larger than %d MiB; split the purge", maxBody>>20)
	errNoRoute      = errors.New("no purge has this method and path")
	errNoBody       = errors.New("the body is empty; it must be a JSON object")
)

func codeOf(err error) int {
	switch {
	case errors.Is(err, errBodyTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, errNoRoute):
		return http.StatusNotFound
	case errors.Is(err, ledger.ErrClosed):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}

// request is a purge request, with the settings under which it arrived.
type request struct {
	*wire.Request
	settings *Settings
	admin    bool
}

func newRequest(r *wire.Request, settings *Settings) *request {
	return &request{Request: r, settings: settings}
}

func pathOf(target string) string {
	path, _, _ := strings.Cut(target, "?")
	return path
}

func (r *request) path() string { return pathOf(r.Target) }

func (r *request) hasAny(names ...string) bool { return slices.ContainsFunc(names, r.Header.Has) }

// site returns the host that the request's Host names, or "" for every host.
// Some clients send the proxy's own address there, which no visitor uses.
func (r *request) site() (string, error) {
	host := header.CanonicalHost(r.Host, "")
	if host != "" && !header.ValidHost(host) {
		return "", fmt.Errorf("the Host %s is not a host name", quote(r.Host))
	}
	if host != "" && !r.knows(host) && looksInternal(host) {
		return "", nil
	}
	return host, nil
}

func (r *request) knows(host string) bool {
	return r.settings.KnownHost == nil || r.settings.KnownHost(host)
}

// looksInternal reports whether host is the kind of name by which an application reaches its proxy.
func looksInternal(host string) bool {
	name, _, _ := strings.Cut(host, ":")
	if _, err := netip.ParseAddr(name); err == nil {
		return true
	}
	dot := strings.LastIndexByte(name, '.')
	return dot < 0 || slices.Contains(internalDomains, name[dot+1:])
}

var internalDomains = []string{"internal", "local", "localhost", "localdomain", "lan", "svc", "consul"}

// decode reads the body as one JSON object, which may have only the fields of the struct.
func decode[T any](r *request) (body T, err error) {
	var data []byte
	if r.Length > maxBody {
		return body, errBodyTooLarge
	}
	if r.Body != nil {
		if data, err = io.ReadAll(io.LimitReader(r.Body, maxBody+1)); err != nil {
			return body, fmt.Errorf("reading the body: %w", err)
		}
	}
	if len(data) > maxBody {
		return body, errBodyTooLarge
	}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(data, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&body); err != nil {
		return body, explainJSON(err)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return body, errors.New("the body has more after its JSON object")
	}
	return body, nil
}

func explainJSON(err error) error {
	if errors.Is(err, io.EOF) {
		return errNoBody
	}
	mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err)
	if !ok {
		return fmt.Errorf("the body is not the JSON of a purge: %s", shorten(strings.TrimPrefix(err.Error(), "json: ")))
	}
	if mismatch.Field == "" {
		return errors.New("the body must be a JSON object")
	}
	wanted := map[reflect.Kind]string{reflect.Slice: "a list", reflect.Bool: "true or false", reflect.String: "a string"}
	if want, ok := wanted[mismatch.Type.Kind()]; ok {
		return fmt.Errorf("%q has a JSON %s where %s belongs", mismatch.Field, mismatch.Value, want)
	}
	return fmt.Errorf("%q cannot hold a JSON %s", mismatch.Field, mismatch.Value)
}
