package node

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/admin"
	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/lane"
)

// sockets are the node's listeners. One that is turned off is nil.
type sockets struct{ plain, secure, admin net.Listener }

func (n *Node) bind(cfg *config.Config) (err error) {
	for _, want := range []struct {
		key, address string
		listener     *net.Listener
	}{
		{"listen", cfg.Listen, &n.sockets.plain},
		{"tls.listen", cfg.TLS.Listen, &n.sockets.secure},
		{"admin.listen", cfg.Admin.Listen, &n.sockets.admin},
	} {
		if want.address == "" {
			continue
		}
		// Plain TCP: a Multipath socket costs more at every call.
		var listen net.ListenConfig
		listen.SetMultipathTCP(false)
		listener, err := listen.Listen(context.Background(), "tcp", want.address)
		if err != nil {
			return fmt.Errorf("%s: %w", want.key, err)
		}
		*want.listener = listener
		// Its server has closed it by then, unless the start failed.
		n.onStopDo(func() { _ = listener.Close() })
	}
	return nil
}

func (n *Node) serve(cfg *config.Config) error {
	n.clients = lane.NewServer(lane.Options{
		Handler: n.proxy, Clients: cfg.Clients, HitLane: cfg.HitLane, Log: n.log,
		SendsProxyHeader: func(peer netip.Addr) bool {
			return cfg.ProxyProtocol && n.settings.Load().Config.TrustedProxies.Contains(peer)
		},
	})
	// The admin API stops after the clients, so that /readyz can tell of the drain.
	n.serveAdmin(cfg)
	n.onStopDo(func() {
		ctx, cancel := context.WithTimeout(context.Background(), cfg.Clients.DrainTimeout.Std())
		defer cancel()
		if cut := n.clients.Shutdown(ctx); cut > 0 {
			n.log.Warn("clients.drain_timeout has passed", zap.Int("connections_cut", cut))
		}
	})

	addresses := []zap.Field{zap.String("proxy", n.Addr()), zap.String("admin", n.AdminAddr())}
	if n.sockets.plain != nil {
		n.clients.Listen(n.sockets.plain, nil)
	}
	if n.sockets.secure != nil {
		n.clients.Listen(n.sockets.secure, n.certs.Config())
		addresses = append(addresses, zap.String("tls", address(n.sockets.secure)))
	}
	if n.cluster != nil {
		addresses = append(addresses, zap.String("cluster", n.ClusterAddr()))
	}
	n.log.Info("listening", addresses...)
	return nil
}

func (n *Node) serveAdmin(cfg *config.Config) {
	n.admin = admin.New(n, n.purges, cfg.Admin, n.log)
	if n.sockets.admin == nil {
		return
	}
	errorLog, _ := zap.NewStdLogAt(n.log, zap.DebugLevel)
	server := &http.Server{
		Handler: n.admin, ErrorLog: errorLog, ReadHeaderTimeout: cfg.Clients.HeaderTimeout.Std(),
		// A profile takes a while to write.
		ReadTimeout: time.Minute, WriteTimeout: 2 * time.Minute, IdleTimeout: cfg.Clients.IdleTimeout.Std(),
	}
	go func() { _ = server.Serve(n.sockets.admin) }()
	n.onStopDo(func() {
		// Long enough for a purge in progress to be answered.
		ctx, cancel := context.WithTimeout(context.Background(), time.Second+cfg.Purge.AckTimeout.Std())
		defer cancel()
		if server.Shutdown(ctx) != nil {
			_ = server.Close()
		}
	})
}

func address(listener net.Listener) string {
	if listener == nil {
		return ""
	}
	return listener.Addr().String()
}

// Addr returns where the proxy listens.
func (n *Node) Addr() string { return address(n.sockets.plain) }

// AdminAddr returns where the admin API listens.
func (n *Node) AdminAddr() string { return address(n.sockets.admin) }

// ClusterAddr returns where peers reach the node, or "" if it has none.
func (n *Node) ClusterAddr() string {
	if n.cluster == nil {
		return ""
	}
	return n.cluster.Addr()
}
