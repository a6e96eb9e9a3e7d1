// Package origin sends requests to origins over pooled HTTP/1.1 connections.
//
// A Router maps a host and path to a Site, a pool of origins. Site.Do picks an
// origin, sends the request and returns once the response's head is in, moving
// to another origin where that is safe. The caller reads the body and closes
// the Response.
//
// An exchange runs on its caller's goroutine and needs no timer or context of
// its own, which is most of what it saves over net/http's Transport. Only a
// request body gets a goroutine, so that an early answer can be read while the
// body is being sent.
//
// A connection is reused only if its last response ended exactly where its
// framing said, and nothing has arrived on it since.
package origin

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/match"
	"github.com/terrace-cache/terrace/internal/status"
)

// Router holds the sites of one configuration.
type Router struct {
	sites []*Site
	// named matches the hosts that some site spells out.
	named  []match.Hosts
	closed sync.Once
}

// NewRouter builds the sites of cfg and starts their health checks. Origins
// that previous (which may be nil) has with the same settings keep their
// health, counters and idle connections.
func NewRouter(cfg *config.Config, previous *Router, log *zap.Logger) (*Router, error) {
	sites := slices.Clone(cfg.Sites)
	if cfg.Origin != "" {
		sites = append(sites, config.Site{Name: "default", Origins: []string{cfg.Origin}, Upstream: cfg.Upstream})
	}
	r := &Router{}
	for _, site := range sites {
		if err := r.add(site, previous, log); err != nil {
			r.Close()
			return nil, fmt.Errorf("site %q: %w", site.Name, err)
		}
	}
	return r, nil
}

func (r *Router) add(cfg config.Site, previous *Router, log *zap.Logger) (err error) {
	if len(cfg.Origins) == 0 || len(cfg.Origins) > maxOrigins {
		return fmt.Errorf("it has %d origins, and needs between 1 and %d", len(cfg.Origins), maxOrigins)
	}
	site := &Site{name: cfg.Name, retries: cfg.Retries}
	r.sites = append(r.sites, site)
	if site.hosts, err = match.NewHosts(cfg.Hosts); err != nil {
		return err
	}
	if site.paths, err = match.NewPaths(cfg.Paths); err != nil {
		return err
	}
	if names := slices.DeleteFunc(slices.Clone(cfg.Hosts), isAnyHost); len(names) > 0 {
		named, err := match.NewHosts(names)
		if err != nil {
			return err
		}
		r.named = append(r.named, named)
	}
	for _, address := range cfg.Origins {
		settings, err := newSettings(cfg, address)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(site.servers, func(s *server) bool { return s.url == settings.url }) {
			return fmt.Errorf("origin %s is listed twice", settings.url)
		}
		s := previous.share(settings)
		if s == nil {
			s = startServer(settings, log)
		}
		site.servers = append(site.servers, s)
	}
	return nil
}

func isAnyHost(pattern string) bool { return pattern == "*" || strings.HasPrefix(pattern, "*:") }

// share returns the router's running server with these settings, if it has one.
func (r *Router) share(wanted settings) *server {
	if r == nil {
		return nil
	}
	for _, site := range r.sites {
		for _, s := range site.servers {
			if s.settings == wanted && s.retain() {
				return s
			}
		}
	}
	return nil
}

// Close stops the health checks and closes the idle connections of the origins
// that no other router shares. Exchanges in flight finish.
func (r *Router) Close() {
	r.closed.Do(func() {
		var stopping sync.WaitGroup
		for _, site := range r.sites {
			for _, s := range site.servers {
				stopping.Go(s.release)
			}
		}
		stopping.Wait()
	})
}

// Route returns the first site that matches, or nil.
func (r *Router) Route(host, target string) *Site {
	for _, site := range r.sites {
		if site.hosts.Match(host) && site.paths.Match(target) {
			return site
		}
	}
	return nil
}

// Knows reports whether a site names the host, other than by matching every host.
func (r *Router) Knows(host string) bool {
	return slices.ContainsFunc(r.named, func(named match.Hosts) bool { return named.Match(host) })
}

// Stats describes every origin, in the order of the configuration.
func (r *Router) Stats() []status.Origin {
	origins := []status.Origin{}
	for _, site := range r.sites {
		for _, s := range site.servers {
			origins = append(origins, s.stats())
		}
	}
	return origins
}
