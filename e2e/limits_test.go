package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func filler(size int) string { return strings.Repeat("x", size) }

func numbered(format string, count int) []string {
	list := make([]string, count)
	for i := range list {
		list[i] = fmt.Sprintf(format, i)
	}
	return list
}

func TestLimitsOfARequestsHead(t *testing.T) {
	t.Parallel()
	harness.EachProtocol(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		node.Capped(func() {
			node.Get("/" + filler(16<<10-1)).Stored()
			node.Get("/page", "Cookie: a="+filler(60<<10)).WantStatus(200)
			for _, size := range []int{16 << 10, 100 << 10} {
				node.Get("/" + filler(size)).WantStatus(414).WantBodyContains("16 KiB").WantCache("detail=bad-request")
			}
			node.Get("/page", "Cookie: a="+filler(64<<10)).WantStatus(431).WantBodyContains("64 KiB")
			node.Get("/page", numbered("X-%d: v", 7000)...).WantStatus(431)
		})
		origin.WantCount("*", 2)
	})
}

func TestAnEndlessOrCostlyHeadIsRefusedCheaply(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(_ *testing.T, origin *harness.Origin, node *harness.Node) {
		node.Capped(func() {
			for start, again := range map[string]string{
				"GET /":                           "x",
				"GET / HTTP/1.1\r\nHost: a\r\nX:": "x",
				"GET / HTTP/1.1\r\nHost: a\r\n":   "Field: value\r\n",
			} {
				conn := node.Dial().Send(start)
				go conn.Pour(again)
				conn.Response("GET").WantStatus(431)
			}
			// Each option that Connection names would be sought among all the fields.
			for _, count := range []int{8000, 40_000} {
				fields := append(slices.Repeat([]string{"a:"}, count), "Connection: "+strings.Repeat("b,", count))
				node.Exchange(harness.RawGet("/", fields...)).WantStatus(431)
			}
			node.Exchange(harness.RawGet("/", "Connection: "+strings.Join(numbered("o%d", 65), ","))).WantStatus(431).WantBodyContains("64 options")
			origin.WantCount("*", 0)

			node.Exchange(harness.RawGet("/", "Connection: "+strings.Join(numbered("o%d", 64), ","))).Stored()
			for _, name := range []string{"Cache-Control", "Accept-Encoding", "Range", "If-None-Match", "Cookie", "Forwarded", "CDN-Loop", "TE"} {
				for _, unit := range []string{`"`, `a,`, `a="\`, `;`} {
					node.Exchange(harness.RawGet("/", name+": "+strings.Repeat(unit, 60_000/len(unit)))).WantStatus(200)
				}
			}
		})
	}, `trusted_proxies = ["127.0.0.0/8"]`)
}

func TestLimitsOfAnOriginsHead(t *testing.T) {
	t.Parallel()
	const start, chunked = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n", "Transfer-Encoding: chunked\r\n\r\n"
	scripts := map[string]struct{ once, again string }{
		"/large":      {once: start + "Big: " + filler(500<<10) + "\r\nContent-Length: 2\r\n\r\nok"},
		"/line":       {start + "Big: ", "x"},
		"/fields":     {once: start + strings.Repeat("a:\r\n", 8192) + "\r\n"},
		"/interim":    {"", "HTTP/1.1 100 Continue\r\n\r\n"},
		"/chunk-line": {start + chunked + "2\r\nok\r\n1;", "x"},
		"/trailer":    {start + chunked + "2\r\nok\r\n0\r\n", "a: b\r\n"},
	}
	node := harness.Start(t, nil, harness.Set("origin", "http://"+harness.Listen(t, func(conn *harness.Conn) {
		if r := conn.Request(); r != nil {
			script := scripts[r.URL.Path]
			if conn.Send(script.once); script.again != "" {
				conn.Pour(script.again)
			}
		}
	})))
	node.Capped(func() {
		for _, path := range []string{"/line", "/fields", "/interim"} {
			node.Get(path).WantStatus(502).WantCache("detail=origin-invalid")
			node.WaitLog("origin failed", path)
		}
		for _, path := range []string{"/chunk-line", "/trailer"} {
			node.Try(harness.Request{Target: path}).WantBroken()
			node.Get(path, "Cache-Control: only-if-cached").WantStatus(504)
		}
		node.Get("/large").Stored()
		node.Get("/large").Hit().WantBody("ok").WantHeader("Big", filler(500<<10))
	})
}

func TestAURLKeepsItsNewestVariants(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Handle("/page", harness.Echo("X-Theme", "Vary: X-Theme"))
	node := harness.Start(t, origin)
	themes := numbered("theme-%d", 80)
	for _, theme := range themes {
		node.Get("/page", "X-Theme: "+theme).Stored().WantBody(theme)
	}
	if kept := len(node.Explain("/page").Variants); kept != 64 {
		t.Errorf("the URL has %d variants, want 64", kept)
	}
	node.Get("/page", "X-Theme: "+themes[16]).Hit().WantBody(themes[16])
	node.Get("/page", "X-Theme: "+themes[15]).Stored().WantBody(themes[15])
}

func TestRangesNeverAddUpToMoreThanTheBody(t *testing.T) {
	t.Parallel()
	origin, body := harness.NewOrigin(t), filler(100_000)
	origin.Reply("/file", body)
	node := harness.Start(t, origin)
	node.Get("/file").Stored()
	ranges := func(specs []string) *harness.Response {
		return node.Get("/file", "Range: bytes="+strings.Join(specs, ",")).Hit()
	}
	node.Capped(func() {
		if parts := strings.Count(ranges(numbered("%[1]d0-%[1]d1", 16)).WantStatus(206).Body, "Content-Range"); parts != 16 {
			t.Errorf("16 ranges came in %d parts", parts)
		}
		ranges(numbered("%[1]d0-%[1]d1", 17)).WantStatus(200).WantBody(body)
		ranges(numbered("%d-", 16)).WantStatus(206).WantBody(body)
		ranges(numbered("%d-", 8000)).WantStatus(200).WantBody(body)
	})
}

func TestAPurgeOverALimitIsRefusedWhole(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/page", "kept", "Surrogate-Key: t0")
	node := harness.Start(t, origin, harness.Set("purge.token", dialectToken))
	node.Get("/page").Stored()
	node.Capped(func() {
		for cause, purge := range map[string]harness.Purge{
			"100000":      {Tags: numbered("t%d", 100_001)},
			"2097152":     {Tags: append(numbered(filler(1000)+"%d", 2200), "t0")},
			"64 patterns": {Tags: []string{"t0"}, Patterns: numbered(`/a%d.*b+$`, 65)},
			"4096":        {Tags: []string{"t0"}, Patterns: []string{"a+" + filler(5000) + "b+"}},
			"8192":        {Tags: []string{"t0"}, Patterns: []string{strings.Repeat("[a-z]{900}", 10)}},
		} {
			node.TryPurge(purge).WantStatus(400).WantBodyContains(cause)
		}
		for address, start := range map[string]string{node.AdminAddr: "POST /v1/purge", node.Addr: "POST /service/s/purge"} {
			conn := harness.Dial(t, address).Send(harness.Head(start+" HTTP/1.1", "Host: "+address, "Fastly-Key: "+dialectToken,
				"Authorization: Bearer "+dialectToken, "Content-Type: application/json", "Content-Length: 9000000000"))
			go conn.Send(`{"tags":["t0"`).Pour(`,"t"`)
			conn.Response("POST").WantStatus(413).WantBodyContains("4 MiB")
		}
		node.Exchange(harness.Head("PURGE / HTTP/1.1", "Host: example.test", "Surrogate-Key: t0 "+filler(330<<10))).WantStatus(431)
	})
	node.Get("/page").Hit()

	node.Do("PURGE", "/", "Surrogate-Key: "+strings.Join(append(numbered(filler(250)+"%d", 1000), "t0"), " ")).WantStatus(200)
	node.Get("/page").Miss()
}

func TestAResponseWithTooManyTagsIsNotStored(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/most", "ok", "Surrogate-Key: "+strings.Join(numbered("%015d", 16<<10-1), " "))
	origin.Reply("/more", "ok", "Surrogate-Key: "+strings.Join(numbered("%015d", 16<<10+1), " "))
	node := harness.Start(t, origin)
	node.Capped(func() {
		node.Get("/most").Stored()
		node.Get("/more").NotStored("too-many-tags").WantBody("ok").WantHeader("Surrogate-Key", "")
	})
}

func TestAConnectionOverTheLimitIsRefusedAndTheRestGoOn(t *testing.T) {
	t.Parallel()
	withAndWithoutLane(t, func(t *testing.T, _ *harness.Origin, node *harness.Node) {
		var held []*harness.Conn
		for range 4 {
			held = append(held, node.Dial())
			held[len(held)-1].Send(harness.RawGet("/page")).Response("GET").WantStatus(200)
		}
		node.Capped(func() {
			for range 50 {
				node.Exchange(harness.RawGet("/page")).WantStatus(503).WantHeader("Retry-After", "1").WantBody("Too many connections.\n")
			}
		})
		if refused := node.Status().Traffic.Refused; refused != 50 {
			t.Errorf("%d refusals were counted, want 50", refused)
		}
		node.WaitLog("clients.max_connections")
		held[0].Send(harness.RawGet("/page")).Response("GET").Hit()
		_ = held[0].Close()
		harness.Eventually(t, "the free place is given out", func() bool { return node.Exchange(harness.RawGet("/page")).IsHit() })
	}, "clients.max_connections = 4")
}

func TestAFullOriginRefusesMoreFetchesButNoHitOrWaiter(t *testing.T) {
	t.Parallel()
	origin, gate := harness.NewOrigin(t), harness.NewGate(t)
	origin.Handle("/slow/*", gate.Before(harness.Respond(200, "slow")))
	node := harness.Start(t, origin, "upstream.max_fetches = 2")
	node.Get("/page").Stored()
	slow := node.Gather(10, func(i int) harness.Request { return harness.Request{Target: fmt.Sprint("/slow/", i%2)} })
	gate.WaitArrivals(2)

	for _, response := range node.Gather(20, func(i int) harness.Request { return harness.Request{Target: fmt.Sprint("/other/", i)} })() {
		response.WantStatus(503).WantHeader("Retry-After", "1").WantCache("detail=origin-busy")
	}
	node.Get("/page").Hit()
	origin.WantCount("*", 3)

	gate.Open()
	for _, response := range slow() {
		response.WantBody("slow")
	}
	node.Get("/other/0").Stored()
}

func TestRunningOutOfDescriptorsIsSurvived(t *testing.T) {
	t.Parallel()
	origin := harness.NewOrigin(t)
	origin.Reply("/*", "fine", "Connection: close")
	node := harness.NewNode(t, origin)
	node.Wrap = harness.Ulimit("-n", "48")
	node.Start()
	regular := node.Dial()
	regular.Send(harness.RawGet("/page")).Response("GET").Stored()

	node.Capped(func() {
		var crowd []*harness.Conn
		for range 80 {
			crowd = append(crowd, node.Dial())
		}
		node.WaitLog("cannot accept a connection", "too many open files")
		regular.Send(harness.RawGet("/page")).Response("GET").Hit()
		// An attempt to accept may hold the last descriptor for a moment, or have left it free.
		harness.Eventually(t, "a miss is refused", func() bool {
			response := regular.Send(harness.RawGet("/miss", "Cache-Control: no-cache")).Response("GET").WantStatus(200, 503)
			return response.Has("detail=origin-busy")
		})
		regular.Send(harness.Head("PURGE /page HTTP/1.1", "Host: example.test")).Response("PURGE").WantStatus(200)

		// The last of them waits in the backlog, and is served once there is room.
		last := crowd[len(crowd)-1]
		for _, conn := range crowd[:len(crowd)-1] {
			_ = conn.Close()
		}
		harness.Eventually(t, "fetches work again", func() bool { return last.Send(harness.RawGet("/page")).Response("GET").Has("stored") })
	})
	if !node.Status().Origins[0].Healthy {
		t.Error("the origin was blamed")
	}
}

func TestAnOversizedPeerMessageIsDropped(t *testing.T) {
	t.Parallel()
	// A stream opens with a mark, a length and the cluster's label, which the node shows to any seed.
	labels := make(chan string, 1)
	seed := harness.Listen(t, func(conn *harness.Conn) {
		if start, err := conn.Reader.Peek(2); err == nil {
			label, _ := conn.Reader.Peek(2 + int(start[1]))
			select {
			case labels <- string(label):
			default:
			}
		}
	})
	origin := harness.NewOrigin(t)
	node := harness.Start(t, origin, `cluster.listen = "127.0.0.1:0"`, harness.Set("cluster.join", []string{seed}),
		`cluster.catchup_timeout = "10ms"`, `log.level = "debug"`)
	harness.Eventually(t, "the node calls its seed", func() bool { return len(labels) > 0 })
	label := <-labels

	node.Capped(func() {
		const userMessage = "\x08\x81\xaaUserMsgLen\xce"
		conn := harness.Dial(t, node.ClusterAddr).Send(label + userMessage + string(binary.BigEndian.AppendUint32(nil, 1<<30)))
		go conn.Pour("x")
		conn.Rest()
		node.WaitLog("1073741824", "exceeds limit")

		packets, err := net.Dial("udp", node.ClusterAddr)
		if err != nil {
			t.Fatal(err)
		}
		defer packets.Close()
		for kind := range byte(16) {
			_, _ = packets.Write(append(append([]byte(label), kind), strings.Repeat("\xff", 9000)...))
		}
		node.Get("/page").Stored()
		wantReceipt(t, node.PurgeURL("/page"), 1)
		node.Get("/page").Miss()
	})
}

func TestAPurgeOfTheLargestSizeReachesAPeer(t *testing.T) {
	t.Parallel()
	origin, tags := harness.NewOrigin(t), numbered(filler(1000)+"%d", 2000)
	origin.Reply("/page", "page", "Surrogate-Key: "+tags[len(tags)-1])
	nodes := harness.StartCluster(t, origin, 2).Nodes
	nodes[1].Get("/page").Stored()
	nodes[1].Capped(func() { wantReceipt(t, nodes[0].PurgeTags(tags...), 2) })
	nodes[1].Get("/page").Miss()
}

func TestAnOversizedReplyFromMemcachedIsAMiss(t *testing.T) {
	t.Parallel()
	for name, reply := range map[string]struct{ once, again string }{
		"an item of 2 GB": {"VALUE KEY 0 2000000000 1\r\n", "x"},
		"endless items":   {"", "VALUE KEY 0 1000 1\r\n" + filler(1000) + "\r\n"},
		"an endless line": {"VALUE ", "x"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := harness.Listen(t, func(conn *harness.Conn) {
				if line, err := conn.Reader.ReadString('\n'); err == nil {
					words := strings.Fields(line)
					key := strings.NewReplacer("KEY", words[len(words)-1])
					conn.Send(key.Replace(reply.once)).Pour(key.Replace(reply.again))
				}
			})
			// With so long a timeout, only the limit on size can end the exchange in time.
			node := harness.Start(t, harness.NewOrigin(t), harness.Memcached(server), `memcached.timeout = "20s"`)
			node.Capped(func() {
				node.Get("/page").Stored().WantBody("/page #1")
				node.Get("/page").HitIn("memory")
				harness.Eventually(t, "the fault is counted", func() bool { return node.Tier("memcached").Errors > 0 })
			})
		})
	}
}
