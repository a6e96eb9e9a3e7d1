package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
	"github.com/terrace-cache/terrace/internal/memcachedtest"
)

func saveConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "terrace.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCommandUsageErrorsExit2(t *testing.T) {
	t.Parallel()
	for command, message := range map[string]string{
		"serv":                              "serve",
		"serve":                             "--origin URL",
		"serve --orign x":                   "terrace serve --help",
		"serve terrace.toml":                "did you mean --config terrace.toml?",
		"serve --origin example.test":       `--origin: origin: "example.test" is not a URL`,
		"check --config absent.toml":        "absent.toml",
		"check --set memory.sise=1g":        "did you mean memory.size?",
		"purge":                             "say what to purge",
		"explain":                           "terrace explain --help",
		"status --admin ftp://127.0.0.1:21": "--admin takes a URL",
		"demo --nodes 0":                    "--nodes must be from 1 to",
		"demo --listen nowhere --admin 127.0.0.1:0": "--listen",
	} {
		harness.Run(t, strings.Fields(command)...).WantExit(2, message)
	}
}

func TestCommandVersionAndKeygen(t *testing.T) {
	t.Parallel()
	harness.Run(t, "version").WantExit(0).WantStdout("terrace ", " go1.")
	first, second := harness.Run(t, "keygen").WantExit(0).Stdout.String(), harness.Run(t, "keygen").Stdout.String()
	if key, err := base64.StdEncoding.DecodeString(first); err != nil || len(key) != 32 || first == second {
		t.Errorf("got the keys %q and %q", first, second)
	}
}

func TestCommandCheckPrintsTheEffectiveConfig(t *testing.T) {
	t.Parallel()
	file := saveConfig(t, "origin = 'http://127.0.0.1:1'\nlisten = '127.0.0.1:1'\nnamespace = 'file'\nadmin.token = 'hunter2'")
	printed := harness.Command{
		Args: []string{"check", "--config", file, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"},
		Env:  []string{"TERRACE_LISTEN=127.0.0.1:2", "TERRACE_MEMORY_SIZE=512 mib", "TERRACE_PORT=tcp://127.0.0.1:80"},
	}.Run(t).WantExit(0).WantStdout(`listen = "127.0.0.1:0"`, `size = "512MiB"`, `namespace = "file"`).Stdout.String()
	if strings.Contains(printed, "hunter2") {
		t.Errorf("the token is in:\n%s", printed)
	}

	again := saveConfig(t, printed)
	harness.Run(t, "check", "--config", again).WantExit(0, "warning: admin.token").WantStdout(printed)
	harness.Run(t, "serve", "--config", again).WantExit(2, "put the secret back")
}

func TestCommandCheckFindsWhatServeWouldRefuse(t *testing.T) {
	t.Parallel()
	for text, message := range map[string]string{
		"[memory]\nsise = '1GiB'":                                  "terrace.toml:3: memory.sise: unknown key; did you mean memory.size?",
		"[[rule]]\nname = 'odd'\npaths = ['no-slash']":             "odd",
		"[tls]\nlisten = '127.0.0.1:0'\ncert = 'a.crt'\nkey = 'a'": "a.crt",
	} {
		file := saveConfig(t, "origin = 'http://127.0.0.1:1'\n"+text)
		harness.Run(t, "check", "--config", file).WantExit(2, message)
		harness.Run(t, "serve", "--config", file, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0").WantExit(2, message)
	}
}

func TestExampleConfigsPassCheck(t *testing.T) {
	t.Parallel()
	root := harness.Root(t)
	files, _ := filepath.Glob(filepath.Join(root, "configs", "*.toml"))
	if len(files) == 0 {
		t.Fatal("configs/ has no examples")
	}
	find := func(path, pattern string) [][]string {
		text, err := os.ReadFile(filepath.Join(root, path))
		found := regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1)
		if len(found) == 0 {
			t.Fatalf("no config found in %s (%v)", path, err)
		}
		return found
	}
	files = append(files, saveConfig(t, find("configs/deploy/kubernetes.yaml", `(?s)terrace\.toml: \|\n(.*?)\n---`)[0][1]))
	for _, page := range []string{"docs/configuration.md", "docs/operating.md", "docs/migrating.md"} {
		for _, block := range find(page, "(?s)```toml\n(.*?)```") {
			files = append(files, saveConfig(t, block[1]))
		}
	}
	secrets := []string{"TERRACE_GOSSIP_KEY", "TERRACE_STORAGE_KEY", "TERRACE_PURGE_TOKEN", "GOSSIP_KEY", "ADMIN_TOKEN"}
	for i := range secrets {
		secrets[i] += "=" + harness.Key()
	}
	for _, file := range files {
		harness.Command{Args: []string{"check", "--config", file}, Env: secrets}.Run(t).WantExit(0)
	}

	var compose []string
	for _, variable := range find("configs/deploy/compose.yaml", `(?m)^ +(TERRACE_\w+): "?(.*?)"?$`) {
		compose = append(compose, variable[1]+"="+os.Expand(variable[2], func(string) string { return harness.Key() }))
	}
	harness.Command{Args: []string{"check"}, Env: compose}.Run(t).WantExit(0).WantStdout(`"edge-3:7946"`, `["memcached:11211"]`)
}

func TestCommandServeNeedsOnlyAnOrigin(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	serve := harness.Command{Args: []string{"serve", "--origin", origin.URL, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"}}.Start(t)
	var listening struct{ Proxy string }
	if err := json.Unmarshal([]byte(serve.WaitLog("listening")), &listening); err != nil {
		t.Fatal(err)
	}
	client := harness.NewClient(t, "http://"+listening.Proxy, "")
	client.Get("/page").Stored()
	client.Get("/page").Hit().WantBody("/page #1")
	serve.WaitStdout("/page")
	serve.Signal(syscall.SIGINT)
	serve.WantExit(0)
}

func TestCommandServeSaysWhatToDoAboutATakenPort(t *testing.T) {
	t.Parallel()
	taken := harness.NewOrigin(t)
	for key, flag := range map[string]string{"listen": "--listen 127.0.0.1:", "admin.listen": "--admin 127.0.0.1:", "cluster.listen": "--set cluster.listen="} {
		harness.NewNode(t, taken, harness.Set(key, taken.Addr)).Command().Run(t).WantExit(1, "another program has port", flag)
	}
}

func TestCommandServeDrainsUnlessToldTwice(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	node := harness.NewNode(t, origin, `clients.drain_timeout = "10m"`)
	stopDuringRequest := func(path string) (*harness.Gate, *harness.Response) {
		gate := harness.NewGate(t)
		origin.Handle(path, gate.Midway("a whole body"))
		node.Start()
		response := node.Open(harness.Request{Target: path})
		node.Signal(syscall.SIGTERM)
		node.WaitLog("stop requested")
		harness.Eventually(t, "the node is no longer ready", func() bool { return node.Admin.Get("/readyz").Status != http.StatusOK })
		return gate, response
	}

	gate, response := stopDuringRequest("/finishes")
	node.CLI("health").WantExit(0)
	node.CLI("health", "--ready").WantExit(1)
	gate.Open()
	response.ReadBody().WantBody("a whole body")
	node.WantExit(0)

	_, response = stopDuringRequest("/never-finishes")
	harness.Eventually(t, "another signal, not taken for an echo of the first, ends the node", func() bool {
		node.Signal(syscall.SIGTERM)
		return !node.Running()
	})
	node.WantExit(1, "second signal")
	if response.ReadBody().Err == nil {
		t.Errorf("half a body looked whole: %s", response)
	}
}

func TestAStopFinishesResponsesAndWaitsForNoIdleClient(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		gate := harness.NewGate(t)
		origin.Handle("/slow", gate.Midway("a whole body"))
		response := node.Open(harness.Request{Target: "/slow"})
		node.Get("/quick").Stored()
		node.Signal(syscall.SIGTERM)
		node.WaitLog("stop requested")
		gate.Open()
		response.ReadBody().WantBody("a whole body")
		node.WantExit(0)
	}, `clients.drain_timeout = "10m"`, `clients.idle_timeout = "10m"`)
}

func TestCommandServeReloadKeepsFlagsAndSurvivesABadFile(t *testing.T) {
	t.Parallel()
	inFile, inFlag := harness.NewOrigin(t), harness.NewOrigin(t)
	node := harness.NewNode(t, inFile)
	node.Args = []string{"--origin", inFlag.URL}
	node.Start()

	node.Reload("[[rule]]\npaths = ['/live']\nbypass = true")
	node.Get("/live").NotStored("rule")
	node.Configure(`memory.sise = "1GiB"`)
	if err := node.Hangup(); err == nil || !strings.Contains(err.Error(), "did you mean memory.size?") {
		t.Errorf("the reload of a bad file gave %v", err)
	}
	node.Get("/live").NotStored("rule")
	inFlag.WantCount("/live", 2)
	inFile.WantCount("*", 0)
}

func TestCommandServeNamesNodesOnOneHostApart(t *testing.T) {
	t.Parallel()
	origin, unnamed := harness.NewOrigin(t), `cluster = { name = "", listen = "127.0.0.1:0" }`
	first := harness.Start(t, origin, unnamed)
	second := harness.Start(t, origin, unnamed, harness.Set("cluster.join", []string{first.ClusterAddr}))
	harness.Eventually(t, "both are members", func() bool { return len(second.Status().Alive()) == 2 })
}

func TestCommandServeLogsTextWhenAsked(t *testing.T) {
	t.Parallel()
	serve := harness.NewNode(t, harness.NewOrigin(t), `log.format = "text"`).Command().Start(t)
	serve.WaitLog("  INFO  listening")
}

func TestCommandPurge(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/dir/page", "body", "Surrogate-Key: a b", "Cache-Control: max-age=600, stale-while-revalidate=600")
	node := harness.Start(t, origin)
	const neighbour = "Host: other.test"
	node.Get("/dir/page").Stored()
	node.Get("/other", neighbour).Stored()

	for _, selector := range [][]string{
		{harness.URL("/absent"), harness.URL("/dir/page")}, {"--tag", "x", "--tag", "b"},
		{"--prefix", harness.URL("/dir/")}, {"--host", harness.Host}, {"--pattern", "/d.r/"},
	} {
		node.CLI(append([]string{"purge"}, selector...)...).WantExit(0).WantStdout("confirmed by 1 of 1")
		node.Get("/dir/page").Stored()
		node.Get("/other", neighbour).Hit()
	}

	node.CLI("purge", "--soft", "--tag", "a").WantExit(0)
	node.Get("/dir/page").Hit()
	origin.WaitCount("/dir/page", 7)

	node.CLI("purge", "--all", "--json").WantExit(0).WantStdout(`"confirmed": 1`, `"pending": []`)
	node.Get("/other", neighbour).Stored()
	node.CLI("purge", "--pattern", "(").WantExit(2, "400")
}

func TestCommandPurgeExits3WhileANodeIsPending(t *testing.T) {
	t.Parallel()
	cluster := harness.StartCluster(t, harness.NewOrigin(t), 2, `purge.ack_timeout = "300ms"`)
	cluster.CutOff(cluster.Nodes[1])
	cluster.Nodes[0].CLI("purge", "--all").WantExit(3, "pending on edge-2").WantStdout("confirmed by 1 of 2")
}

func TestCommandStatusAndExplain(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/tagged", "body", "Surrogate-Key: tea")
	origin.Reply("/private", "body", "Cache-Control: private")
	node := harness.Start(t, origin)
	node.Get("/tagged?a=1&b=2").Stored()
	node.Get("/private").NotStored("private")

	node.CLI("status").WantExit(0).WantStdout(node.Name+": ready", "memory", "disk", origin.URL, "alive", "private")
	node.CLI("explain", harness.URL("/tagged?a=1&b=2")).WantExit(0).WantStdout("yes", "memory", "fresh", "tea")
	node.CLI("explain", harness.URL("/private")).WantExit(0).WantStdout("private: The origin said private.")
	node.CLI("explain", "--json", harness.URL("/private")).WantExit(0).WantStdout(`"reason": "private"`)
	var status harness.Status
	if err := json.Unmarshal([]byte(node.CLI("status", "--json").WantExit(0).Stdout.String()), &status); err != nil || status.Name != node.Name {
		t.Errorf("--json gave %+v (%v)", status, err)
	}

	harness.Run(t, "purge", "--all", "--admin", node.Addr).WantExit(2, "is the address for clients")
	node.Stop()
	node.CLI("status").WantExit(1, "is Terrace running?")
	node.CLI("health").WantExit(1)
}

func TestCommandsFindTheAdminToken(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), `admin.token = "sesame"`)
	harness.Run(t, "status", "--admin", node.AdminAddr).WantExit(1, "--token")
	harness.Run(t, "status", "--admin", node.AdminAddr, "--token", "sesame").WantExit(0)
	harness.Run(t, "status", "--admin", node.AdminAddr, "--token", "file:"+saveConfig(t, "sesame\n")).WantExit(0)
	harness.Command{Args: []string{"status"}, Env: []string{"TERRACE_ADMIN_LISTEN=" + node.AdminAddr, "TERRACE_ADMIN_TOKEN=sesame"}}.Run(t).WantExit(0)
	node.CLI("status").WantExit(0)
}

// startDemo returns the demo once its tour is over, and a client of its first node.
func startDemo(t *testing.T, nodes int, env ...string) (*harness.Process, *harness.Client) {
	t.Helper()
	demo := harness.Command{
		Args: []string{"demo", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--nodes", fmt.Sprint(nodes)}, Env: env,
	}.Start(t)
	demo.WaitStdout("Ctrl-C")
	return demo, harness.NewClient(t, regexp.MustCompile(`http://[\d.:]+`).FindString(demo.Stdout.String()), "")
}

func TestDemo(t *testing.T) {
	t.Parallel()
	scratch := t.TempDir()
	demo, site := startDemo(t, 1, "TMPDIR="+scratch)
	demo.WantStdout("fwd=uri-miss; stored", "hit; ttl=", "confirmed by 1 of 1")

	home := site.Get("/").Stored().WantBodyContains("serial number").Body
	site.Get("/").Hit().WantBody(home)
	site.Get("/private").NotStored("private")
	site.Get("/slow").Stored()
	site.Get("/slow").Hit()
	site.Get("/products/tea").Stored()
	suggested := demo.Stdout.Lines(harness.Binary(t) + " ")
	for _, line := range suggested {
		harness.Run(t, strings.Fields(strings.TrimPrefix(strings.TrimSpace(line), harness.Binary(t)))...).WantExit(0)
	}
	site.Get("/products/tea").Stored()
	site.Get("/").Hit()

	demo.Signal(syscall.SIGINT)
	demo.WantExit(0)
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("the demo left %v behind", left)
	}
}

func TestDemoOfACluster(t *testing.T) {
	t.Parallel()
	memcached, err := memcachedtest.Binary()
	if err != nil {
		t.Fatal(err)
	}
	demo, _ := startDemo(t, 3, "PATH="+filepath.Dir(memcached))
	demo.WantStdout("confirmed by 3 of 3", "detail=memcached")
	address := regexp.MustCompile(`Memcached at ([\d.]+:\d+)`).FindStringSubmatch(demo.WaitStdout("Memcached at"))[1]
	conn := harness.Dial(t, address)
	demo.Signal(syscall.SIGTERM)
	demo.WantExit(0)
	conn.Rest() // Its Memcached has gone with it.

	alone, _ := startDemo(t, 2, "PATH=")
	alone.WantStdout("memcached is not installed", "confirmed by 2 of 2")
}
