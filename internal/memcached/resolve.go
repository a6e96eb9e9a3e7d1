package memcached

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"
)

const (
	resolveInterval = 2 * time.Second
	resolveTimeout  = 2 * time.Second
	defaultPort     = "11211"
)

// resolve looks the configured names up, and swaps in the servers that they
// stand for now. A name that fails keeps its last addresses.
func (p *Pool) resolve(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	names := p.config.Servers
	answers, errs := make([][]string, len(names)), make([]error, len(names))
	var lookups sync.WaitGroup
	for i, name := range names {
		lookups.Go(func() { answers[i], errs[i] = p.addresses(ctx, name) })
	}
	lookups.Wait()

	old, next := p.layout.Load(), new(layout)
	resolved := make(map[string][]string)
	var addresses []string
	for i, name := range names {
		if len(answers[i]) == 0 {
			answers[i] = p.resolved[name]
		}
		if len(answers[i]) == 0 {
			next.unresolved = append(next.unresolved, name)
			if !slices.Contains(old.unresolved, name) {
				p.log.Warn("memcached name does not resolve", zap.String("server", name), zap.Error(errs[i]))
			}
		}
		resolved[name] = answers[i]
		addresses = append(addresses, answers[i]...)
	}
	slices.Sort(addresses)
	for _, address := range slices.Compact(addresses) {
		s := old.find(address)
		if s == nil {
			s = newServer(address, p.config.Timeout.Std(), &p.errors, p.log)
		}
		next.servers = append(next.servers, s)
	}
	p.resolved = resolved
	p.layout.Store(next)
	for _, s := range old.servers {
		if next.find(s.address) == nil {
			s.close()
		}
	}
}

// addresses returns a server for each address of a name, as a headless service lists them.
func (p *Pool) addresses(ctx context.Context, name string) ([]string, error) {
	host, port, err := net.SplitHostPort(name)
	if err != nil {
		host, port = strings.Trim(name, "[]"), defaultPort
	}
	if ip, err := netip.ParseAddr(host); err == nil {
		return []string{net.JoinHostPort(ip.Unmap().String(), port)}, nil
	}
	ips, err := p.lookup(ctx, "ip", host)
	// A host with both families is one server, not two.
	hasIPv4 := slices.ContainsFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() })
	var addresses []string
	for _, ip := range ips {
		if ip = ip.Unmap(); ip.Is4() == hasIPv4 {
			addresses = append(addresses, net.JoinHostPort(ip.String(), port))
		}
	}
	return addresses, err
}
