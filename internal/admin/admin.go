// Package admin serves a node's API, metrics and dashboard to its operator.
//
// Health checks are open to all. The rest is closed to web pages of other
// sites, and with admin.token set, to whoever lacks it (guard.go). The
// dashboard's own files hold no data, and load without the token so that they
// can ask for it.
package admin

import (
	"context"
	"encoding/json"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/go-chi/chi/v5"
	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/wire"
)

// Node is what the API reports on.
type Node interface {
	Status() status.Node
	// Explain fails only for a bad URL.
	Explain(ctx context.Context, url purge.URL) status.Explanation
	Ready() bool
}

// Handler is the admin port's http.Handler.
type Handler struct {
	node   Node
	purges *purge.Service
	router chi.Router
	// listenName is the host in admin.listen.
	listenName string
	token      atomic.Pointer[config.Secret]
}

// New returns the handler for a node.
func New(node Node, purges *purge.Service, cfg config.Admin, log *zap.Logger) *Handler {
	h := &Handler{node: node, purges: purges, router: chi.NewRouter()}
	h.listenName, _, _ = net.SplitHostPort(cfg.Listen)
	h.SetToken(cfg.Token)

	h.router.Use(protectiveHeaders)
	h.router.NotFound(func(w http.ResponseWriter, _ *http.Request) {
		fail(w, http.StatusNotFound, "the admin API has no such route")
	})
	readOnly(h.router, "/healthz", http.HandlerFunc(health))
	readOnly(h.router, "/readyz", http.HandlerFunc(h.readiness))

	named := h.router.With(h.refuseRebinding)
	mountDashboard(named)

	// Purges check their own credentials, since purge.token admits them too.
	guarded := named.With(refuseCrossSite)
	guarded.Post("/v1/purge", h.purge)
	guarded.Post("/souin-api/souin", h.purge)
	for _, cdnRoutes := range []string{"/service/*", "/purge/*", "/client/v4/*"} {
		guarded.HandleFunc(cdnRoutes, h.purge)
	}

	private := guarded.With(h.requireToken)
	readOnly(private, "/v1/status", http.HandlerFunc(h.status))
	readOnly(private, "/v1/explain", http.HandlerFunc(h.explain))
	readOnly(private, "/metrics", metricsHandler(node, purges, log))
	private.Get("/debug/pprof/*", pprof.Index)
	private.Get("/debug/pprof/profile", pprof.Profile)
	private.Get("/debug/pprof/trace", pprof.Trace)
	private.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	return h
}

func readOnly(router chi.Router, path string, handler http.Handler) {
	router.Method(http.MethodGet, path, handler)
	router.Method(http.MethodHead, path, handler)
}

// SetToken replaces admin.token.
func (h *Handler) SetToken(secret config.Secret) { h.token.Store(&secret) }

// ServeHTTP answers one request.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	// The router's own 405 would not say that the purge went to the wrong port.
	if r.Method == "PURGE" || r.Method == "BAN" {
		w.Header().Set("Allow", "GET, HEAD, POST")
		fail(w, http.StatusMethodNotAllowed, "send "+r.Method+" to the proxy's port, or POST /v1/purge to this one")
		return
	}
	h.router.ServeHTTP(w, r)
}

func health(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, map[string]string{"status": "ok"})
}

func (h *Handler) readiness(w http.ResponseWriter, r *http.Request) {
	if !h.node.Ready() {
		fail(w, http.StatusServiceUnavailable, "the node is catching up with its cluster, or draining")
		return
	}
	health(w, r)
}

func (h *Handler) status(w http.ResponseWriter, _ *http.Request) {
	reply(w, http.StatusOK, h.node.Status())
}

func (h *Handler) explain(w http.ResponseWriter, r *http.Request) {
	typed := r.URL.Query().Get("url")
	if typed == "" {
		fail(w, http.StatusBadRequest, "the url parameter is missing or badly escaped")
		return
	}
	url, err := purge.BrowserURL(typed)
	if err != nil {
		fail(w, http.StatusBadRequest, err.Error())
		return
	}
	reply(w, http.StatusOK, h.node.Explain(r.Context(), url))
}

func (h *Handler) purge(w http.ResponseWriter, r *http.Request) {
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	request := &wire.Request{
		Method: r.Method, Target: r.RequestURI, Host: r.Host, Peer: peer.Addr(), Body: r.Body, Length: r.ContentLength,
	}
	if !strings.HasPrefix(request.Target, "/") {
		request.Target = r.URL.RequestURI()
	}
	for name, values := range r.Header {
		for _, value := range values {
			request.Header.Add(name, value)
		}
	}
	answer := h.purges.ServeAdmin(r.Context(), request, *h.token.Load())
	for _, f := range answer.Header {
		w.Header().Set(f.Name, f.Value)
	}
	w.WriteHeader(answer.Status)
	_, _ = w.Write(answer.Body) // a client that has left needs no answer
}

func reply[T any](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	_ = encoder.Encode(body) // a client that has left needs no answer
}

func fail(w http.ResponseWriter, code int, cause string) {
	reply(w, code, struct {
		Status string `json:"status"`
		Error  string `json:"error"`
	}{"error", cause})
}
