// Package node puts Terrace's parts together into one running cache, and
// reloads and stops them in the right order.
package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/accesslog"
	"github.com/terrace-cache/terrace/internal/admin"
	"github.com/terrace-cache/terrace/internal/certs"
	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/lane"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/memcached"
	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/replica"
	"github.com/terrace-cache/terrace/internal/seal"
	"github.com/terrace-cache/terrace/internal/vfs"
	"github.com/terrace-cache/terrace/peers"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/proxy"
	"github.com/terrace-cache/terrace/tiered"
)

// Node is a running Terrace.
type Node struct {
	name, version string
	started       time.Time
	log           *zap.Logger
	// initial holds the values of the keys that only a restart changes.
	initial  *config.Config
	settings atomic.Pointer[proxy.Settings]
	draining atomic.Bool

	ring    *seal.Ring
	ledger  *ledger.Ledger
	replica *replica.Replica
	cluster *peers.Cluster  // nil if off
	pool    *memcached.Pool // nil if off
	store   *tiered.Store
	access  *accesslog.Log
	certs   *certs.Store // nil if off
	purges  *purge.Service
	proxy   *proxy.Proxy
	admin   *admin.Handler
	clients *lane.Server
	sockets sockets

	// reloading serialises reloads, and mu keeps their last step apart from Stop.
	reloading, mu sync.Mutex
	// closers undo the start, last first.
	closers []func() error
	// resealed is closed once data_dir has followed the last reload's keys. It is nil before the first.
	resealed       chan struct{}
	resealPatience time.Duration
}

// Start opens the stores and begins to serve.
func Start(cfg *config.Config, version string, log *zap.Logger) (*Node, error) {
	n := &Node{name: cfg.Cluster.Name, version: version, started: time.Now(), log: log, initial: cfg, resealPatience: defaultResealPatience}
	// What is most likely to fail comes before anything stored is touched.
	for _, step := range []func(*config.Config) error{
		n.configure, n.bind, n.lockDataDir, n.openLedger, n.openStore, n.openProxy, n.serve,
	} {
		if err := step(cfg); err != nil {
			return nil, errors.Join(err, n.Stop())
		}
	}
	return n, nil
}

// Check reports what would keep a node from using cfg's rules, sites and certificates.
func Check(cfg *config.Config) error {
	if _, err := policy.New(cfg); err != nil {
		return err
	}
	if err := origin.Check(cfg); err != nil {
		return err
	}
	if cfg.TLS.Listen != "" {
		store, err := certs.Open(cfg.TLS, zap.NewNop())
		if err != nil {
			return err
		}
		store.Close()
	}
	return nil
}

// Stop lets responses in progress finish, for up to clients.drain_timeout, and saves the cache.
// It waits as long as the disk does: only the end of the process can bound that.
func (n *Node) Stop() error {
	n.draining.Store(true)
	n.mu.Lock()
	defer n.mu.Unlock()
	var errs []error
	for _, closer := range slices.Backward(n.closers) {
		errs = append(errs, closer())
	}
	n.closers = nil
	return errors.Join(errs...)
}

func (n *Node) onStop(closer func() error) { n.closers = append(n.closers, closer) }

func (n *Node) onStopDo(closer func()) {
	n.onStop(func() error {
		closer()
		return nil
	})
}

func newSettings(cfg *config.Config, previous *origin.Router, log *zap.Logger) (*proxy.Settings, error) {
	rules, err := policy.New(cfg)
	if err != nil {
		return nil, err
	}
	router, err := origin.NewRouter(cfg, previous, log)
	return &proxy.Settings{Config: cfg, Policy: rules, Router: router}, err
}

func (n *Node) configure(cfg *config.Config) error {
	settings, err := newSettings(cfg, nil, n.log)
	if err != nil {
		return err
	}
	n.settings.Store(settings)
	n.onStopDo(func() { n.settings.Load().Router.Close() })

	if cfg.TLS.Listen != "" {
		if n.certs, err = certs.Open(cfg.TLS, n.log); err != nil {
			return err
		}
		n.onStopDo(n.certs.Close)
	}
	if n.access, err = accesslog.Open(cfg.Log, n.log); err != nil {
		return err
	}
	n.onStopDo(n.access.Close)

	keys, err := cfg.Encryption.Keys.Bytes()
	if err == nil {
		n.ring, err = seal.NewRing(keys)
	}
	return err
}

func (n *Node) lockDataDir(cfg *config.Config) error {
	if err := vfs.OS.MkdirAll(cfg.DataDir); err != nil {
		return fmt.Errorf("cannot make data_dir: %w", err)
	}
	lock, err := vfs.OS.Lock(cfg.DataDir)
	switch {
	case errors.Is(err, vfs.ErrLocked):
		return fmt.Errorf("data_dir %s is %w; stop that, or give this node a data_dir of its own", cfg.DataDir, vfs.ErrLocked)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("data_dir %s is not this user's to write: %w", cfg.DataDir, err)
	case err != nil:
		return fmt.Errorf("cannot lock data_dir: %w", err)
	}
	n.onStop(lock.Close)
	return nil
}

func (n *Node) openLedger(cfg *config.Config) (err error) {
	n.ledger, err = ledger.Open(ledger.Options{Dir: cfg.DataDir, Size: cfg.Purge.LedgerSize, Ring: n.ring, Log: n.log})
	if err == nil {
		n.onStop(n.ledger.Close)
	}
	return err
}

// openStore starts replication, and the tiers whose contents depend on it.
func (n *Node) openStore(cfg *config.Config) (err error) {
	replication := replica.Options{
		Ledger: n.ledger, ExpectPeers: cfg.Cluster.Listen != "" && len(cfg.Cluster.Join) > 0,
		CatchupTimeout: cfg.Cluster.CatchupTimeout.Std(), AckTimeout: cfg.Purge.AckTimeout.Std(), Log: n.log,
	}
	if cfg.Cluster.Listen != "" {
		if n.cluster, err = peers.New(peers.Options{Config: cfg.Cluster, Namespace: cfg.Namespace, Log: n.log}); err != nil {
			return err
		}
		n.onStop(n.cluster.Close)
		n.name, replication.Transport = n.cluster.Name(), n.cluster
	}
	if len(cfg.Memcached.Servers) > 0 {
		n.pool = memcached.NewPool(cfg.Memcached, cfg.Namespace, n.ring, n.log)
		n.onStopDo(n.pool.Close)
		replication.Heads = n.pool
	}
	replication.Name = n.name
	n.replica = replica.New(replication)
	n.onStopDo(n.replica.Close)

	tiers := tiered.Options{
		Config: cfg, Ledger: n.ledger, Ring: n.ring, CaughtUp: n.replica.CaughtUp, GuardProcess: true, Log: n.log,
	}
	var shared *memcached.Tier
	if n.pool != nil {
		shared = memcached.NewTier(n.pool, n.replica)
		tiers.Shared = shared
	}
	if n.store, err = tiered.Open(tiers); err == nil {
		n.onStop(n.store.Close)
		n.onStopDo(n.awaitReseal)
	}
	if shared != nil {
		// Before the store, from which its last writes read their chunks.
		n.onStopDo(shared.Close)
	}
	return err
}

func (n *Node) openProxy(*config.Config) error {
	settings := n.settings.Load()
	n.purges = purge.New(n.replica, n.purgeSettings(settings), n.log)
	n.proxy = proxy.New(proxy.Options{
		Store: n.store, Ledger: n.ledger, Invalidate: n.replica.Invalidate, Purges: n.purges, Access: n.access, Log: n.log,
	}, *settings)
	n.ledger.OnForget(n.proxy.Delete)
	n.onStopDo(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		n.proxy.Close(ctx)
	})
	if n.cluster != nil {
		n.cluster.Start(n.replica.Receive)
	}
	return nil
}

func (n *Node) purgeSettings(settings *proxy.Settings) purge.Settings {
	return purge.Settings{
		Purge: settings.Config.Purge, TrustedProxies: settings.Config.TrustedProxies, Widen: settings.Policy.Widen,
		KnownHost: func(host string) bool { return n.proxy.KnowsHost(host) },
	}
}
