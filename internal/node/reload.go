package node

import (
	"errors"
	"fmt"
	"slices"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
)

var errStopping = errors.New("the node is stopping")

// Reload applies what can change while the node runs, and names in the log what cannot.
// If cfg is refused, the running config stays.
func (n *Node) Reload(cfg *config.Config) error {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	if n.draining.Load() {
		return errStopping
	}
	keys, err := cfg.Encryption.Keys.Bytes()
	if err != nil {
		return fmt.Errorf("encryption.keys: %w", err)
	}
	resealing := n.isResealing()
	if resealing && !slices.Equal(cfg.Encryption.Keys, n.settings.Load().Config.Encryption.Keys) {
		return errors.New("encryption.keys: their last change is still waiting for data_dir")
	}
	next := n.withinReach(cfg)
	if err := Check(next); err != nil {
		return err
	}
	if n.cluster != nil && len(next.Cluster.Keys) == 0 && len(n.settings.Load().Config.Cluster.Keys) > 0 {
		return errors.New("cluster.keys: turning encryption off needs a restart")
	}
	if err := n.access.Reload(next.Log); err != nil {
		return err
	}

	// All is checked. From here a step fails only if a file changes under it.
	if n.certs != nil {
		if err := n.certs.Reload(next.TLS); err != nil {
			return err
		}
	}
	old := n.settings.Load()
	settings, err := newSettings(next, old.Router, n.log)
	if err != nil {
		return err
	}

	// The files have been read, so one that hangs holds up no stop.
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.draining.Load() {
		err = errStopping
	} else if n.cluster != nil {
		err = n.cluster.Reload(next.Cluster)
	}
	if err != nil {
		settings.Router.Close()
		return err
	}
	n.settings.Store(settings)
	n.purges.Configure(n.purgeSettings(settings))
	n.proxy.Configure(*settings)
	n.admin.SetToken(next.Admin.Token)
	old.Router.Close()
	if !resealing {
		n.rotateKeys(keys)
	}

	if keys := config.RestartKeys(n.initial, cfg); len(keys) > 0 {
		n.log.Warn("restart needed", zap.Strings("keys", keys))
	}
	n.log.Info("reloaded")
	return nil
}

// withinReach returns cfg with what only a restart changes as it is now. A
// listener that stays open keeps the token or certificates that it cannot do without.
func (n *Node) withinReach(cfg *config.Config) *config.Config {
	next, running := *cfg, n.settings.Load().Config
	next.Memcached, next.Clients = running.Memcached, running.Clients
	next.Log.Format = running.Log.Format
	if next.TLS.Listen != running.TLS.Listen {
		next.TLS = running.TLS
	}
	if next.Admin.Listen != running.Admin.Listen {
		next.Admin = running.Admin
	}
	if next.Cluster.Listen != running.Cluster.Listen {
		next.Cluster = running.Cluster
	}
	return &next
}
