package node

import (
	"context"

	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/status"
)

// Ready reports whether the node should be sent traffic.
func (n *Node) Ready() bool { return n.replica.CaughtUp() && !n.draining.Load() }

// Explain says whether and where a URL is cached, or why not.
func (n *Node) Explain(ctx context.Context, url purge.URL) status.Explanation {
	return n.proxy.Explain(ctx, url)
}

// Status gathers every part's report.
func (n *Node) Status() status.Node {
	s := status.Node{
		Name: n.name, Version: n.version, Started: n.started, Ready: n.Ready(),
		Traffic: n.proxy.Traffic(), Tiers: n.store.Stats(), Origins: n.settings.Load().Router.Stats(),
		Ledger: n.ledger.Stats(), Cluster: n.replica.Stats(), Purges: n.purges.Recent(),
		Members: []status.Member{{Name: n.name, State: status.Alive}},
	}
	s.Traffic.Connections, s.Traffic.Refused = n.clients.Connections()
	for i := range s.Tiers {
		s.Tiers[i].Hits = s.Traffic.Hits[s.Tiers[i].Name]
	}
	if n.cluster != nil {
		s.Members = n.cluster.Members()
	}
	return s
}
