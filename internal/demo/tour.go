package demo

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/terrace-cache/terrace/internal/status"
)

// clusterHost stands for the one name under which a load balancer would reach
// every node. The host is part of the key, so without it they would share nothing.
const clusterHost = "demo.test"

// curl prints a response's head. -I would be shorter, but a HEAD that misses stores nothing.
const curl = "curl -so /dev/null -D - "

var client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 30 * time.Second}

// tour makes real requests and prints their answers, then what to try next.
func (d *demo) tour(ctx context.Context) error {
	if err := d.awaitCluster(ctx); err != nil {
		return err
	}
	fmt.Fprintf(d.Out, "\nTerrace is caching a sample site.\n\n")
	for i, n := range d.nodes {
		fmt.Fprintf(d.Out, "  %s  site http://%s/  dashboard http://%s/\n", nodeName(i), n.Addr(), n.AdminAddr())
	}
	if d.memcached != "" {
		fmt.Fprintf(d.Out, "  They share Memcached at %s.\n", d.memcached)
	}

	type step struct {
		node   int
		method string
	}
	steps := []step{{0, http.MethodGet}}
	for i := range d.nodes {
		steps = append(steps, step{i, http.MethodGet})
	}
	steps = append(steps, step{0, "PURGE"}, step{len(d.nodes) - 1, http.MethodGet})
	fmt.Fprintf(d.Out, "\nA miss, a hit and a purge, just now:\n\n")
	for _, s := range steps {
		outcome, err := d.visit(ctx, s.node, s.method)
		if err != nil {
			return err
		}
		fmt.Fprintf(d.Out, "  %s  %-5s %s  %s\n", nodeName(s.node), s.method, tourPage.Path, outcome)
	}
	d.suggest()
	return nil
}

// visit requests the tour's page from a node, and describes the answer.
func (d *demo) visit(ctx context.Context, i int, method string) (string, error) {
	header, body, err := fetch(ctx, method, "http://"+d.nodes[i].Addr()+tourPage.Path, clusterHost)
	if err != nil || method == http.MethodGet {
		return "Cache-Status: " + header.Get("Cache-Status"), err
	}
	var receipt status.Receipt
	if err := json.Unmarshal(body, &receipt); err != nil || receipt.Nodes == 0 {
		return strings.TrimSpace(string(body)), nil // Off loopback, the purge is refused.
	}
	return fmt.Sprintf("confirmed by %d of %d nodes", receipt.Confirmed, receipt.Nodes), nil
}

func (d *demo) awaitCluster(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for _, n := range d.nodes {
		for {
			var state status.Node
			_, body, err := fetch(ctx, http.MethodGet, "http://"+n.AdminAddr()+"/v1/status", "")
			if err == nil {
				err = json.Unmarshal(body, &state)
			}
			if err != nil {
				return fmt.Errorf("waiting for the nodes to join: %w", err)
			}
			if state.Ready && len(state.Members) >= len(d.nodes) {
				break
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	return nil
}

func fetch(ctx context.Context, method, url, host string) (http.Header, []byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		return nil, nil, err
	}
	request.Host = host
	response, err := client.Do(request)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return response.Header, body, err
}

func (d *demo) suggest() {
	first, last := d.nodes[0], d.nodes[len(d.nodes)-1]
	site, admin := "http://"+first.Addr(), ""
	if first.AdminAddr() != "127.0.0.1:8081" {
		admin = " --admin http://" + first.AdminAddr()
	}
	try := func(why, command string) { fmt.Fprintf(d.Out, "  # %s\n  %s\n", why, command) }

	fmt.Fprintf(d.Out, "\nTry these in another terminal, and read Cache-Status:\n\n")
	try("a miss, and the second time a hit", curl+site+"/")
	try("two seconds, and the second time none", curl+site+"/slow")
	try("never stored", curl+site+"/private")
	try("and why not", program()+" explain "+site+"/private"+admin)
	if len(d.nodes) == 1 {
		try("a page with tags", curl+site+"/products/tea")
		try("purge it by one of them", program()+" purge --tag products"+admin)
	} else {
		named := curl + "-H 'Host: " + clusterHost + "' "
		try("a page with tags, through the first node", named+site+"/products/tea")
		try("the same page through the last", named+"http://"+last.Addr()+"/products/tea")
		try("purge it on every node", program()+" purge --tag products"+admin)
	}
	try("tiers, origins and members", program()+" status"+admin)
	fmt.Fprintf(d.Out, "\nCtrl-C stops the demo and removes its files.\n")
}

// program returns a command that runs this binary from any folder.
func program() string {
	path, err := os.Executable()
	if err != nil {
		return "terrace"
	}
	if found, err := exec.LookPath(filepath.Base(path)); err == nil && found == path {
		return filepath.Base(path)
	}
	if strings.ContainsAny(path, " '\"$&();") {
		return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
	}
	return path
}
