package peers

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/go-sockaddr"
	"github.com/hashicorp/memberlist"

	"github.com/terrace-cache/terrace/internal/config"
)

const (
	defaultPort   = 7946
	maxName       = 255
	lookupTimeout = 5 * time.Second
)

// identity names one run of one node.
type identity struct {
	name string
	// run is about when the node started. Only tidying up relies on its order.
	run  uint64
	addr netip.AddrPort
}

func newIdentity(cfg config.Cluster, bound netip.AddrPort, env environment) (identity, error) {
	self := identity{name: cfg.Name, run: uint64(time.Now().UnixNano()) + rand.Uint64N(1000), addr: bound}
	var err error
	if cfg.Advertise != "" {
		if self.addr, err = env.resolveOne(cfg.Advertise, bound.Port()); err != nil {
			return self, fmt.Errorf("advertise: %w", err)
		}
	}
	if self.addr.Port() == 0 {
		self.addr = netip.AddrPortFrom(self.addr.Addr(), bound.Port())
	}
	if self.addr.Addr().IsUnspecified() {
		private, _ := sockaddr.GetPrivateIP()
		ip, err := netip.ParseAddr(private)
		if err != nil {
			return self, errors.New("this machine has no private address: set advertise to the one that peers can reach")
		}
		self.addr = netip.AddrPortFrom(ip, self.addr.Port())
	}
	if self.name == "" {
		if self.name, err = os.Hostname(); err != nil {
			return self, fmt.Errorf("set name, since the host's is not known: %w", err)
		}
		if bound.Port() != defaultPort {
			self.name += ":" + strconv.Itoa(int(bound.Port()))
		}
	}
	if len(self.name) > maxName {
		return self, fmt.Errorf("name has %d bytes, and the limit is %d", len(self.name), maxName)
	}
	return self, nil
}

func (id identity) memberName() string { return id.name + "@" + strconv.FormatUint(id.run, 36) }

// identityOf undoes memberName. It fails for a member that is not a Terrace node.
func identityOf(node *memberlist.Node) (identity, bool) {
	at := strings.LastIndexByte(node.Name, '@')
	run, err := strconv.ParseUint(node.Name[at+1:], 36, 64)
	ip, ok := netip.AddrFromSlice(node.Addr)
	if err != nil || !ok || at < 1 || at > maxName {
		return identity{}, false
	}
	return identity{name: node.Name[:at], run: run, addr: netip.AddrPortFrom(ip.Unmap(), node.Port)}, true
}

// label returns a namespace in a length that memberlist takes.
func label(namespace string) string {
	if len(namespace) > memberlist.LabelMaxSize {
		return fmt.Sprintf("%x", sha256.Sum256([]byte(namespace)))
	}
	return namespace
}

// splitAddress reads a host with an optional port.
func splitAddress(address string, port uint16) (string, uint16, error) {
	host, text, err := net.SplitHostPort(address)
	if err != nil {
		return strings.Trim(address, "[]"), port, nil
	}
	number, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return "", 0, fmt.Errorf("the port of %q is not a number up to 65535", address)
	}
	return host, uint16(number), nil
}

// resolve returns all that a host with an optional port stands for. No host stands for every interface.
func (e environment) resolve(ctx context.Context, address string, port uint16) ([]netip.AddrPort, error) {
	host, port, err := splitAddress(address, port)
	if err != nil {
		return nil, err
	}
	ips := []netip.Addr{netip.IPv6Unspecified()}
	if ip, err := netip.ParseAddr(host); err == nil {
		ips[0] = ip
	} else if host != "" {
		ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		if ips, err = e.lookup(ctx, "ip", host); err != nil {
			return nil, err
		}
	}
	addrs := make([]netip.AddrPort, len(ips))
	for i, ip := range ips {
		addrs[i] = netip.AddrPortFrom(ip.Unmap().WithZone(""), port)
	}
	// A host with both families is one node, not two.
	if slices.ContainsFunc(addrs, func(a netip.AddrPort) bool { return a.Addr().Is4() }) {
		addrs = slices.DeleteFunc(addrs, func(a netip.AddrPort) bool { return !a.Addr().Is4() })
	}
	return addrs, nil
}

func (e environment) resolveOne(address string, port uint16) (netip.AddrPort, error) {
	addrs, err := e.resolve(context.Background(), address, port)
	if err != nil {
		return netip.AddrPort{}, err
	}
	return addrs[0], nil
}
