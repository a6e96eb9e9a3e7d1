package harness

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
)

// Cluster is nodes named edge-1, edge-2 and so on. Each advertises a relay's
// address, so that it can be cut off while it goes on serving.
type Cluster struct {
	Nodes []*Node

	t        testing.TB
	origin   *Origin
	settings []string
	relays   []*Relay

	mu     sync.Mutex
	cutOff map[*Node]sender
}

// sender is how a relay knows a node's traffic: packets by their port, connections by their process.
type sender struct{ port, pid int }

// StartCluster starts nodes with the same settings, and waits until they have
// formed a cluster. purge.ack_timeout is 10s unless set, so that a loaded machine
// leaves no node pending; a purge beside a frozen or cut-off node waits that long.
func StartCluster(t testing.TB, origin *Origin, size int, settings ...string) *Cluster {
	t.Helper()
	c := &Cluster{t: t, origin: origin, cutOff: map[*Node]sender{}}
	c.settings = append([]string{Set("purge.ack_timeout", "10s")}, settings...)
	for range size {
		c.Add()
	}
	c.WaitFormed()
	return c
}

// Add starts one more node, and waits only until it listens. The others take it as a seed from their next start or reload.
func (c *Cluster) Add(settings ...string) *Node {
	c.t.Helper()
	// The relay must know its target before the node's first message is answered.
	listener, packets := listenBoth(c.t)
	address := listener.Addr().String()
	listener.Close()
	holdPort(c.t, address)
	relay := &Relay{target: address}
	relay.refuses = func(network string, port int) bool { return c.isCutOff(network, port, portOf(relay.Addr)) }
	relay.start(c.t)
	c.relays = append(c.relays, relay)

	n := NewNode(c.t, c.origin, Set("cluster.name", fmt.Sprint("edge-", len(c.relays))),
		Set("cluster.listen", address), Set("cluster.advertise", relay.Addr))
	c.Nodes = append(c.Nodes, n)
	for i, node := range c.Nodes {
		seeds := []string{}
		for j, other := range c.relays {
			if j != i {
				seeds = append(seeds, other.Addr)
			}
		}
		node.Configure(Set("cluster.join", seeds))
	}
	n.Configure(slices.Concat(c.settings, settings)...)
	packets.Close()
	n.Start()
	return n
}

// WaitFormed waits until the nodes that are running and not cut off are ready, and see each other alive.
func (c *Cluster) WaitFormed() {
	c.t.Helper()
	c.mu.Lock()
	nodes := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool {
		_, cut := c.cutOff[n]
		return cut || !n.Running()
	})
	c.mu.Unlock()
	for _, n := range nodes {
		Eventually(c.t, n.Name+" is ready and sees its peers", func() bool {
			status := n.Status()
			return status.Ready && !slices.ContainsFunc(nodes, func(peer *Node) bool { return !slices.Contains(status.Alive(), peer.Name) })
		})
	}
}

// CutOff parts a node from its peers in both directions. It still reaches its
// origin and Memcached. If it is restarted meanwhile, cut it off again.
//
// One thing can get out: a message too large for a packet, if the node has sent
// it and closed its connection before the relay could see whose that was.
func (c *Cluster) CutOff(n *Node) {
	c.mu.Lock()
	c.cutOff[n] = sender{port: portOf(n.ClusterAddr), pid: n.PID()}
	c.mu.Unlock()
	c.relays[slices.Index(c.Nodes, n)].Cut()
	for _, relay := range c.relays {
		relay.closeConnections()
	}
}

// Reconnect undoes CutOff.
func (c *Cluster) Reconnect(n *Node) {
	c.mu.Lock()
	delete(c.cutOff, n)
	c.mu.Unlock()
	c.relays[slices.Index(c.Nodes, n)].Restore()
}

func (c *Cluster) isCutOff(network string, from, to int) bool {
	c.mu.Lock()
	senders := slices.Collect(maps.Values(c.cutOff))
	c.mu.Unlock()
	return slices.ContainsFunc(senders, func(s sender) bool {
		if network == "udp" {
			return s.port == from
		}
		return hasConnection(s.pid, from, to)
	})
}
