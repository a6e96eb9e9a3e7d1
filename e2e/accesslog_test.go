package e2e

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestTheAccessLogTellsWhatBecameOfEachRequest(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(t *testing.T, origin *harness.Origin, node *harness.Node) {
		type line struct {
			Client, Method, Host, Target, Cache, Detail string
			UserAgent                                   string `json:"user_agent"`
			Status, Bytes                               int
		}
		wantLogged := func(agent string, want line) {
			t.Helper()
			want.Client, want.Host, want.UserAgent = "127.0.0.1", harness.Host, agent
			var got line
			if err := json.Unmarshal([]byte(node.WaitStdout(`:"`+agent[:4])), &got); err != nil || got != want {
				t.Errorf("logged %+v (%v), want %+v", got, err, want)
			}
		}
		gate := harness.NewGate(t)
		origin.Reply("/page", "body")
		origin.Reply("/mine", "my body", "Cache-Control: private")
		origin.Handle("/slow", gate.Before(harness.HangUp))

		node.Get("/page?a=%22", "User-Agent: cold")
		wantLogged("cold", line{Method: "GET", Target: "/page?a=%22", Status: 200, Bytes: 4, Cache: "uri-miss"})
		node.Get("/page?a=%22", `User-Agent: warm", "status": 500`)
		wantLogged(`warm", "status": 500`, line{Method: "GET", Target: "/page?a=%22", Status: 200, Bytes: 4, Cache: "hit", Detail: "memory"})
		node.Get("/mine", "User-Agent: user", "Authorization: Bearer s3cret", "Cookie: id=s3cret")
		wantLogged("user", line{Method: "GET", Target: "/mine", Status: 200, Bytes: 7, Cache: "uri-miss", Detail: "private"})

		ctx, leave := context.WithCancel(t.Context())
		harness.Background(t, func() *harness.Response {
			return node.Try(harness.Request{Method: "POST", Target: "/slow", Header: []string{"User-Agent: left"}, Context: ctx})
		})
		gate.WaitArrivals(1)
		leave()
		wantLogged("left", line{Method: "POST", Target: "/slow", Status: 499, Cache: "method", Detail: "client-gone"})
		if logs := node.Stdout.String() + node.Stderr.String(); strings.Contains(logs, "s3cret") {
			t.Errorf("a secret is in the log:\n%s", logs)
		}
	}, `log.access = "stdout"`)
}

func TestAnAccessLogFileIsReopenedOnReloadAndCompleteAfterAStop(t *testing.T) {
	t.Parallel()
	node := harness.Start(t, harness.NewOrigin(t), `log.access = "access.log"`)
	current, rotated := filepath.Join(node.Dir, "access.log"), filepath.Join(node.Dir, "access.log.1")
	count := func(file, target string) int {
		text, _ := os.ReadFile(file)
		return strings.Count(string(text), target)
	}
	node.Get("/before")
	harness.Eventually(t, "the request is logged", func() bool { return count(current, "/before") == 1 })
	if err := os.Rename(current, rotated); err != nil {
		t.Fatal(err)
	}
	node.Reload()
	for range 300 {
		node.Get("/after")
	}
	node.Stop()
	if inNew, inOld := count(current, "/after"), count(rotated, "/after"); inNew != 300 || inOld != 0 {
		t.Errorf("of 300 requests, the new file has %d and the old %d", inNew, inOld)
	}
}
