package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

const (
	cacheCore = "0"
	loadCore  = "1"
	host      = "www.example.com"
)

// ground is one workload's origin and certificate, which every cache is set up for.
type ground struct {
	t testing.TB
	workload
	origin      string
	ca          *harness.CA
	certificate harness.Certificate
}

// cache is a running contender.
type cache struct {
	name, address string
	pid           int
	// node is nil for a peer.
	node *harness.Node
}

var starters = map[string]func(*ground) *cache{"nginx": (*ground).nginx, "varnish": (*ground).varnish, "ats": (*ground).trafficServer}

func newGround(t testing.TB, w workload) *ground {
	g := &ground{t: t, workload: w, origin: harness.FreeAddress(t), ca: harness.NewCA(t)}
	g.certificate = g.ca.Issue(host)
	dir, control := g.folder(), "max-age=3600"
	if w.noStore {
		control = "no-store"
	}
	g.write(dir, "body.bin", g.body().Text())
	g.startNginx(dir, g.origin, loadCore, fmt.Sprintf(`server {
		listen %s; root %s; default_type application/octet-stream; add_header Cache-Control %s;
		location / { try_files /body.bin =404; }
	}`, g.origin, dir, control))
	return g
}

func (g *ground) body() harness.Content { return harness.Content{Seed: g.name, Size: g.size} }

func (g *ground) must(err error) {
	if err != nil {
		g.t.Fatal(err)
	}
}

// folder returns a new one that a server can still write to after it has changed its user.
func (g *ground) folder() string {
	dir := g.t.TempDir()
	g.must(os.Chmod(dir, 0o777))
	return dir
}

func (g *ground) write(dir, name, text string) string {
	path := filepath.Join(dir, name)
	g.must(os.WriteFile(path, []byte(text), 0o644))
	return path
}

// start runs a server on one core, and waits until it listens.
func (g *ground) start(name, address, core string, command harness.Command) *cache {
	command.Name, command.Wrap = name, []string{"taskset", "-c", core}
	process := command.Start(g.t)
	// The harness would kill only the parent, and leave its workers.
	g.t.Cleanup(func() {
		process.Signal(syscall.SIGTERM)
		process.Wait()
	})
	harness.Eventually(g.t, name+" listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return !process.Running() || err == nil && conn.Close() == nil
	})
	if !process.Running() {
		g.t.Fatalf("%s did not start", name)
	}
	return &cache{name: name, address: address, pid: process.PID()}
}

func (g *ground) startNginx(dir, address, core, http string) *cache {
	connections := max(4096, 2*g.idle)
	conf := g.write(dir, "nginx.conf", fmt.Sprintf(`
		daemon off; pid %s/nginx.pid; error_log stderr; worker_processes 1;
		events { worker_connections %d; }
		http {
			access_log off; sendfile on; open_file_cache max=10000; keepalive_requests 100000000;
			%s
		}`, dir, connections, http))
	return g.start("nginx", address, core, harness.Command{Path: "nginx", Args: []string{"-c", conf}, Dir: dir})
}

func (g *ground) nginx() *cache {
	dir, address := g.folder(), harness.FreeAddress(g.t)
	listen, lock := address, "on"
	if g.protocol != "" {
		listen += fmt.Sprintf(" ssl http2; ssl_protocols TLSv1.3; ssl_certificate %s; ssl_certificate_key %s",
			g.certificate.CertFile, g.certificate.KeyFile)
	}
	if g.noStore {
		// With the lock, nginx would send such requests one by one.
		lock = "off"
	}
	return g.startNginx(dir, address, cacheCore, fmt.Sprintf(`
		proxy_cache_path %s/cache levels=1:2 use_temp_path=off keys_zone=bench:64m max_size=2g;
		upstream origin { server %s; keepalive 64; }
		server {
			listen %s;
			location / {
				proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
				proxy_cache bench; proxy_cache_revalidate on; proxy_cache_lock %s;
			}
		}`, dir, g.origin, listen, lock))
}

func (g *ground) varnish() *cache {
	dir, address := g.folder(), harness.FreeAddress(g.t)
	storage := fmt.Sprintf("malloc,%dM", g.memoryMB)
	if g.size*int64(g.urls) >= int64(g.memoryMB)<<20 {
		storage = "file," + filepath.Join(dir, "store") + ",2G"
	}
	return g.start("varnish", address, cacheCore, harness.Command{Path: "varnishd", Dir: dir, Args: []string{
		"-F", "-j", "none", "-T", "none", "-n", filepath.Join(dir, "state"), "-a", address, "-b", g.origin, "-s", storage,
		"-p", "default_ttl=0", "-p", "default_grace=0", "-p", "default_keep=3600",
	}})
}

func (g *ground) trafficServer() *cache {
	dir, address := g.folder(), harness.FreeAddress(g.t)
	etc := filepath.Join(dir, "etc")
	g.must(os.CopyFS(etc, os.DirFS("/etc/trafficserver")))
	ip, port, _ := net.SplitHostPort(address)
	records := []string{
		"http.server_ports STRING " + port + ":ip-in=" + ip, "http.wait_for_cache INT 1",
		"exec_thread.autoconfig INT 0", "exec_thread.limit INT 1", "exec_thread.affinity INT 0",
		fmt.Sprint("cache.ram_cache.size INT ", g.memoryMB<<20),
		"log.logging_enabled INT 0", "log.logfile_dir STRING " + dir, "local_state_dir STRING " + dir,
		"admin.user_id STRING #-1", "crash_log_helper STRING NULL",
	}
	const prefix = "CONFIG proxy.config."
	g.write(etc, "records.config", prefix+strings.Join(records, "\n"+prefix)+"\n")
	g.write(etc, "remap.config", "map / http://"+g.origin+"/\n")
	g.write(etc, "storage.config", dir+" 2G\n")
	return g.start("ats", address, cacheCore, harness.Command{Path: "traffic_server", Dir: dir, Env: []string{"PROXY_CONFIG_CONFIG_DIR=" + etc}})
}

func (g *ground) terrace(name, accessLog string) *cache {
	node := harness.NewNode(g.t, nil, harness.Set("origin", "http://"+g.origin), harness.Set("log.access", accessLog),
		harness.Set("memory.size", fmt.Sprint(g.memoryMB, "MiB")), harness.Set("disk.size", "2GiB"))
	if g.protocol != "" {
		node.Configure(g.certificate.Setting())
	}
	node.Wrap = []string{"taskset", "-c", cacheCore}
	node.Start()
	c := &cache{name: name, address: node.Addr, pid: node.PID(), node: node}
	if g.protocol != "" {
		c.address = node.TLSAddr
	}
	return c
}
