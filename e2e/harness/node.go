package harness

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pelletier/go-toml/v2"
)

// anyPort is loopback, on a port of the kernel's choice.
const anyPort = "127.0.0.1:0"

// smallNode is where every node's config starts: the defaults, but small and on free ports.
const smallNode = `
listen = "127.0.0.1:0"
admin.listen = "127.0.0.1:0"
memory.size = "32MiB"
disk.size = "64MiB"
log = { access = "off", format = "json" }
`

// Node is a `terrace serve`. Its own requests go to the proxy's port, and Admin's to the admin API.
type Node struct {
	*Client
	// Process is the latest run. Its log starts anew with each.
	*Process
	Admin *Client

	// Name is cluster.name. The addresses are known after the first start, and stay.
	Name, Addr, AdminAddr, TLSAddr, ClusterAddr string
	// Dir holds ConfigFile and DataDir. Relative paths in the config start from it.
	Dir, ConfigFile, DataDir string
	// Env, Wrap and Args add to the Command of the next start.
	Env, Wrap, Args []string

	t      testing.TB
	config map[string]any
	// adminToken is the last that was put in Admin.Header.
	adminToken string
}

// Start starts a node in front of origin, which may be nil, and waits until it listens.
// Each setting is a TOML document, laid over the ones before it.
func Start(t testing.TB, origin *Origin, settings ...string) *Node {
	t.Helper()
	n := NewNode(t, origin, settings...)
	n.Start()
	return n
}

// NewNode is Start without the start.
func NewNode(t testing.TB, origin *Origin, settings ...string) *Node {
	t.Helper()
	n := &Node{t: t, Dir: t.TempDir(), config: map[string]any{}}
	n.ConfigFile = filepath.Join(n.Dir, "terrace.toml")
	// Names differ between nodes, since those that share a Memcached are told apart by them.
	n.Configure(smallNode, Set("data_dir", filepath.Join(n.Dir, "data")), Set("cluster.name", "node-"+filepath.Base(n.Dir)))
	if origin != nil {
		n.Configure(Set("origin", origin.URL))
	}
	n.Configure(settings...)
	return n
}

// Set returns the setting that gives a key a string, a number, a bool or a slice of them.
func Set(key string, value any) string {
	text, _ := json.Marshal(value) // For these types, JSON is also TOML.
	return key + " = " + string(text)
}

// Memcached returns the setting for a shared tier. Its timeout is long, so that a loaded machine makes no misses.
func Memcached(servers ...string) string {
	return Set("memcached.servers", servers) + "\n" + Set("memcached.timeout", "2s")
}

// Configure lays settings over the config file, for the next start or reload.
// Tables are merged. Lists are replaced, [[site]] and [[rule]] among them.
func (n *Node) Configure(settings ...string) {
	n.t.Helper()
	for _, setting := range settings {
		var layer map[string]any
		if err := toml.Unmarshal([]byte(setting), &layer); err != nil {
			n.t.Fatalf("setting %q: %v", setting, err)
		}
		merge(n.config, layer)
	}
	n.Name, n.DataDir = n.setting("cluster.name"), n.setting("data_dir")
	text, err := toml.Marshal(n.config)
	must(n.t, err)
	must(n.t, os.WriteFile(n.ConfigFile, text, 0o600))
}

func merge(base, layer map[string]any) {
	for key, value := range layer {
		below, wasTable := base[key].(map[string]any)
		if above, isTable := value.(map[string]any); isTable && wasTable {
			merge(below, above)
		} else {
			base[key] = value
		}
	}
}

func (n *Node) setting(key string) string {
	table := n.config
	if name, rest, nested := strings.Cut(key, "."); nested {
		table, _ = table[name].(map[string]any)
		key = rest
	}
	text, _ := table[key].(string)
	return text
}

type listener struct {
	key, logField string
	address       *string
}

func (n *Node) listeners() []listener {
	return []listener{
		{"listen", "proxy", &n.Addr}, {"admin.listen", "admin", &n.AdminAddr},
		{"tls.listen", "tls", &n.TLSAddr}, {"cluster.listen", "cluster", &n.ClusterAddr},
	}
}

// Command returns what Start runs, for a test that expects it to fail.
func (n *Node) Command() Command {
	args := append([]string{"serve", "--config", n.ConfigFile}, n.Args...)
	return Command{Name: n.Name, Args: args, Env: n.Env, Wrap: n.Wrap, Dir: n.Dir}
}

// Start runs the node and waits until it listens, but not until it is ready. After a
// Stop or a Kill it has the same ports and data as before.
func (n *Node) Start() {
	n.t.Helper()
	for _, l := range n.listeners() {
		if *l.address != "" && n.setting(l.key) == anyPort {
			n.Configure(Set(l.key, *l.address))
		}
	}
	n.Process = n.Command().Start(n.t)
	var listening map[string]any
	must(n.t, json.Unmarshal([]byte(n.WaitLog(`"msg":"listening"`)), &listening))
	for _, l := range n.listeners() {
		// Other goroutines may be sending requests all through a restart, so write only what changes.
		if address, _ := listening[l.logField].(string); address != *l.address {
			*l.address = address
		}
	}
	if n.Client == nil || n.URL != "http://"+n.Addr {
		n.Client = NewClient(n.t, "http://"+n.Addr, Host)
	}
	if n.Admin == nil || n.Admin.URL != "http://"+n.AdminAddr {
		n.Admin, n.adminToken = NewClient(n.t, "http://"+n.AdminAddr, ""), ""
	}
	n.sendAdminToken()
}

// sendAdminToken covers a literal token. For another kind, set Admin.Header.
func (n *Node) sendAdminToken() {
	if token := n.setting("admin.token"); token != n.adminToken && !strings.Contains(token, ":") {
		n.adminToken, n.Admin.Header = token, []string{"Authorization: Bearer " + token}
	}
}

// Stop sends SIGTERM, and requires a clean exit.
func (n *Node) Stop() {
	n.t.Helper()
	n.HTTP.CloseIdleConnections()
	n.Admin.HTTP.CloseIdleConnections()
	n.Signal(syscall.SIGTERM)
	n.WantExit(0)
	n.release()
}

// Kill ends the node as a crash would.
func (n *Node) Kill() {
	n.Process.Kill()
	n.release()
}

func (n *Node) release() {
	n.HTTP.CloseIdleConnections()
	n.Admin.HTTP.CloseIdleConnections()
	for _, l := range n.listeners() {
		if *l.address != "" {
			holdPort(n.t, *l.address)
		}
	}
}

// Restart stops the node if it is running, and starts it with the settings added.
func (n *Node) Restart(settings ...string) {
	n.t.Helper()
	if n.Running() {
		n.Stop()
	}
	n.Configure(settings...)
	n.Start()
}

// WipeData removes a stopped node's disk tier and ledger.
func (n *Node) WipeData() {
	n.t.Helper()
	must(n.t, os.RemoveAll(n.DataDir))
}

// Reload adds the settings, sends SIGHUP, and requires that the node takes them.
func (n *Node) Reload(settings ...string) {
	n.t.Helper()
	n.Configure(settings...)
	must(n.t, n.Hangup())
	n.sendAdminToken()
}

// Hangup sends SIGHUP with the config file as it stands, and returns the log line of a failed reload.
func (n *Node) Hangup() error {
	n.t.Helper()
	outcomes := func() []string {
		var lines []string
		for _, line := range n.Stderr.Lines(`"msg":"reload`) {
			if strings.Contains(line, `"reloaded"`) || strings.Contains(line, `"reload failed"`) {
				lines = append(lines, line)
			}
		}
		return lines
	}
	before := len(outcomes())
	n.Signal(syscall.SIGHUP)
	Eventually(n.t, n.Name+" logs the outcome of a reload", func() bool { return len(outcomes()) > before })
	if line := outcomes()[before]; strings.Contains(line, `"reload failed"`) {
		return fmt.Errorf("%s: %s", n.Name, line)
	}
	return nil
}

// CLI runs a command such as "status" against this node, with its config file for the token.
func (n *Node) CLI(args ...string) *Process {
	n.t.Helper()
	args = append(args[:len(args):len(args)], "--admin", n.Admin.URL, "--config", n.ConfigFile)
	return Command{Args: args, Env: n.Env}.Run(n.t)
}

func portOf(address string) int {
	_, digits, _ := net.SplitHostPort(address)
	port, _ := strconv.Atoi(digits)
	return port
}
