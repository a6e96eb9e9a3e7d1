// Package demo runs a sample site behind one node or a small cluster, in a
// temporary folder, and shows a newcomer a miss, a hit and a purge.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/config"
	"github.com/terrace-cache/terrace/internal/node"
)

const (
	// MaxNodes bounds Options.Nodes.
	MaxNodes = 9

	firstPort = 8080
	freePort  = "127.0.0.1:0"
)

// ErrAddress marks an error in Options.Listen or Options.Admin.
var ErrAddress = errors.New("bad address")

// Options are a demo's settings.
type Options struct {
	// Listen and Admin are the first node's. Empty means the usual port, or a free one if that is taken.
	Listen, Admin string
	Nodes         int
	Version       string
	Out           io.Writer
	Log           *zap.Logger
}

type demo struct {
	Options
	dir, origin, memcached string
	nodes                  []*node.Node
}

// Run serves until ctx ends, and leaves nothing behind.
func Run(ctx context.Context, options Options) (err error) {
	d := &demo{Options: options}
	if d.dir, err = os.MkdirTemp("", "terrace-demo-"); err != nil {
		return err
	}
	defer os.RemoveAll(d.dir)

	listener, err := net.Listen("tcp", freePort)
	if err != nil {
		return err
	}
	origin := &http.Server{Handler: newSite(), ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = origin.Serve(listener) }() // It ends with Close.
	defer origin.Close()
	d.origin = "http://" + listener.Addr().String()

	if d.Nodes > 1 {
		if server, err := startMemcached(); err != nil {
			fmt.Fprintf(d.Out, "The nodes share no tier, only their purges: %v.\n", err)
		} else {
			defer server.stop()
			d.memcached = server.addr
		}
	}

	defer func() { err = errors.Join(err, d.stopNodes()) }()
	for range d.Nodes {
		if err := d.startNode(); err != nil {
			return err
		}
	}
	if err := d.tour(ctx); err != nil && ctx.Err() == nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func (d *demo) startNode() error {
	i := len(d.nodes)
	name := nodeName(i)
	listen, admin := d.addresses(i)
	flags := []config.Flag{{Name: "--listen", Key: "listen", Value: listen}, {Name: "--admin", Key: "admin.listen", Value: admin}}
	set := func(key, value string) { flags = append(flags, config.Flag{Name: "demo", Key: key, Value: value}) }
	set("origin", d.origin)
	set("data_dir", filepath.Join(d.dir, name))
	set("disk.size", "64MiB")
	set("log.access", "off")
	set("cluster.name", name)
	set("memcached.servers", d.memcached)
	// All nodes share this machine with whatever else it is doing.
	set("memcached.timeout", "2s")
	set("purge.ack_timeout", "5s")
	if d.Nodes > 1 {
		set("cluster.listen", freePort)
	}
	if i > 0 {
		set("cluster.join", d.nodes[0].ClusterAddr())
	}
	cfg, err := config.Load(config.Sources{Flags: flags})
	if err != nil {
		return fmt.Errorf("%w: %w", ErrAddress, err)
	}
	started, err := node.Start(cfg, d.Version, d.Log.Named(name))
	if err == nil {
		d.nodes = append(d.nodes, started)
	}
	return err
}

func nodeName(i int) string { return "edge-" + strconv.Itoa(i+1) }

// addresses counts up from the usual ports, unless the user has chosen any.
func (d *demo) addresses(i int) (listen, admin string) {
	switch {
	case d.Listen == "" && d.Admin == "":
		return d.usualOrFree(firstPort + 2*i), d.usualOrFree(firstPort + 2*i + 1)
	case i > 0:
		return freePort, freePort
	case d.Listen == "":
		return d.usualOrFree(firstPort), d.Admin
	case d.Admin == "":
		return d.Listen, d.usualOrFree(firstPort + 1)
	}
	return d.Listen, d.Admin
}

func (d *demo) usualOrFree(port int) string {
	suffix := ":" + strconv.Itoa(port)
	if strings.HasSuffix(":"+d.Listen, suffix) || strings.HasSuffix(":"+d.Admin, suffix) {
		return freePort
	}
	probe, err := net.Listen("tcp", "127.0.0.1"+suffix)
	if err != nil {
		fmt.Fprintf(d.Out, "Port %d is taken, so the demo uses a free one.\n", port)
		return freePort
	}
	probe.Close()
	return "127.0.0.1" + suffix
}

func (d *demo) stopNodes() error {
	errs := make([]error, len(d.nodes))
	var stopping sync.WaitGroup
	for i, n := range d.nodes {
		stopping.Go(func() { errs[i] = n.Stop() })
	}
	stopping.Wait()
	return errors.Join(errs...)
}
