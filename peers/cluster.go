// Package peers keeps a node in touch with the others of its cluster, and
// carries small messages between them. It is built on hashicorp/memberlist.
//
// Messages may be lost, repeated or reordered; their sender repairs that.
// Sending never waits for a peer. A member counts from the moment it is heard
// of until it leaves, or has been dead for cluster.forget_after.
//
// To memberlist each run of a node is a member of its own, named name@run. A
// restarted node thus never has to wait for its former self to be declared
// dead, whatever its address. The roster folds the runs back into names.
package peers

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/status"
)

// Options configure a Cluster.
type Options struct {
	// Config is the [cluster] table. With no Name the node takes its host's,
	// followed by its port unless that is 7946.
	Config config.Cluster
	// Namespace keeps clusters apart: nodes ignore those of another.
	Namespace string
	// Log may be nil.
	Log *zap.Logger
}

// Cluster is this node's place among its peers. It is safe for concurrent use.
type Cluster struct {
	self identity
	log  *zap.Logger
	env  environment

	list      *memberlist.Memberlist
	transport *transport
	keyring   *memberlist.Keyring
	roster    *roster
	seeds     seeds
	gossip    gossipQueue
	outbox    outbox
	// packetRoom is the longest envelope that fits a packet.
	packetRoom int
	receive    atomic.Pointer[func(from string, msg []byte)]
	// rejoin asks for a round of joining ahead of time.
	rejoin chan struct{}

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	// mu orders Start, Reload and Close.
	mu sync.Mutex
}

// environment is what tests replace.
type environment struct {
	// beat is the unit of all timers.
	beat   time.Duration
	lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
	// cut reports whether what is sent to an address is lost. It may be nil.
	cut func(netip.AddrPort) bool
}

// New binds the cluster's port for UDP and TCP. Port 0 takes a free one.
func New(o Options) (*Cluster, error) {
	c, err := newCluster(o, environment{beat: time.Second, lookup: net.DefaultResolver.LookupNetIP})
	if err != nil {
		return nil, fmt.Errorf("cluster: %w", err)
	}
	return c, nil
}

func newCluster(o Options, env environment) (*Cluster, error) {
	if o.Log == nil {
		o.Log = zap.NewNop()
	}
	c := &Cluster{log: o.Log, env: env, keyring: new(memberlist.Keyring), rejoin: make(chan struct{}, 1)}
	if err := c.configure(o.Config); err != nil {
		return nil, err
	}
	bind, err := env.resolveOne(o.Config.Listen, defaultPort)
	if err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	if len(o.Config.Keys) == 0 && !bind.Addr().IsLoopback() {
		return nil, errors.New("keys are required unless listen is a loopback address; make one with `terrace keygen`")
	}
	if c.transport, err = listen(bind, env.cut); err != nil {
		return nil, err
	}
	if c.self, err = newIdentity(o.Config, c.transport.addr, env); err == nil {
		c.ctx, c.stop = context.WithCancel(context.Background())
		c.roster = newRoster(c.self, env.beat, o.Config.ForgetAfter.Std(), c.log)
		c.list, err = memberlist.Create(c.memberlistConfig(label(o.Namespace)))
	}
	if err != nil {
		return nil, errors.Join(err, c.transport.Shutdown())
	}
	return c, nil
}

func (c *Cluster) memberlistConfig(label string) *memberlist.Config {
	m := memberlist.DefaultLANConfig()
	m.Name, m.Label, m.Keyring, m.Transport = c.self.memberName(), label, c.keyring, c.transport
	m.AdvertiseAddr, m.AdvertisePort = c.self.addr.Addr().String(), int(c.self.addr.Port())
	m.Delegate, m.Events, m.Ping = delegate{c}, delegate{c}, delegate{c}
	m.Logger = log.New(&logBridge{ctx: c.ctx, log: c.log}, "", 0)

	beat := c.env.beat
	m.ProbeInterval, m.ProbeTimeout, m.GossipInterval, m.PushPullInterval = beat, beat/2, beat/10, 10*beat
	// A purge waits for a member until it is known to be dead, and a wrong verdict is soon undone.
	m.SuspicionMult, m.SuspicionMaxTimeoutMult, m.AwarenessMaxMultiplier = 3, 2, 4
	m.HandoffQueueDepth = 8192
	// Setting up LZW costs more than all else that a short message does.
	m.EnableCompression = false

	c.packetRoom = m.UDPBufferSize - packetOverhead - len(label)
	return m
}

// Start begins joining the cluster, and keeps at it until Close. From now on
// receive gets each message with its sender's name, and may keep it. receive is
// called from several goroutines, and other messages wait while it runs.
func (c *Cluster) Start(receive func(from string, msg []byte)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() == nil && c.receive.Swap(&receive) == nil {
		c.workers.Go(c.keepResolving)
		c.workers.Go(c.keepJoining)
	}
}

// Reload applies new keys and a new join list. After an error nothing has changed.
//
// To rotate a key without a gap, reload every node three times: with the new
// key second, with the new key first, and without the old one.
func (c *Cluster) Reload(cfg config.Cluster) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.configure(cfg); err != nil {
		return fmt.Errorf("cluster: %w", err)
	}
	c.joinSoon()
	return nil
}

func (c *Cluster) configure(cfg config.Cluster) error {
	keys, err := cfg.Keys.Bytes()
	if err != nil {
		return fmt.Errorf("keys: %w", err)
	}
	for _, seed := range cfg.Join {
		if _, _, err := splitAddress(seed, defaultPort); err != nil {
			return fmt.Errorf("join: %w", err)
		}
	}
	if err := installKeys(c.keyring, keys); err != nil {
		return fmt.Errorf("keys: %w", err)
	}
	c.seeds.set(cfg.Join)
	return nil
}

// Name returns this node's name.
func (c *Cluster) Name() string { return c.self.name }

// Addr returns the address that the node listens on.
func (c *Cluster) Addr() string { return c.transport.addr.String() }

// Members returns this node and every member that has neither left nor been forgotten, by name.
func (c *Cluster) Members() []status.Member { return c.roster.members(time.Now()) }

// Close leaves the cluster, so that the others stop counting this node.
func (c *Cluster) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return nil
	}
	c.stop()
	c.sayGoodbye()
	// A timeout only means that no peer was in reach.
	_ = c.list.Leave(c.env.beat / 2)
	c.sayGoodbye()
	return c.halt()
}

// halt stops without a word to the others.
func (c *Cluster) halt() error {
	c.stop()
	err := c.list.Shutdown()
	c.outbox.close()
	c.workers.Wait()
	return err
}

// sayGoodbye is needed because memberlist does not tell its user whether a member left or died.
func (c *Cluster) sayGoodbye() {
	goodbye := appendAbsence(c.self.appendHeader(nil, absencesKind, anyone), absence{identity: c.self, left: true})
	for _, addr := range c.roster.addresses(time.Now(), func(_ *run, s state) bool { return s != left }) {
		_ = c.sendPacket(addr, goodbye)
	}
}
