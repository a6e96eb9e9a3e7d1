package proxy

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/wire"
)

const (
	// tunnelIdle ends a tunnel that has carried nothing either way.
	tunnelIdle = time.Hour
	// tunnelBuffer is small, since a tunnel holds two for all its life.
	tunnelBuffer = 8 << 10
)

// upgrade returns the protocols that the client asks to switch to, or "".
// HTTP itself is not among them: its requests would reach the origin unseen.
func (x *exchange) upgrade() string {
	fields := x.r.Header
	if x.r.Lane || x.r.Version != "1.1" || x.r.Body != nil || !fields.HasToken("Connection", "upgrade") {
		return ""
	}
	protocols := fields.Join("Upgrade")
	for protocol := range header.Members(protocols) {
		switch name, _, _ := strings.Cut(strings.ToLower(protocol), "/"); name {
		case "h2c", "h2", "http", "tls":
			return ""
		}
	}
	return protocols
}

// tunnel carries bytes both ways after a 101, until both sides have finished.
func (x *exchange) tunnel(r reply) {
	upstream := r.body.Tunnel()
	x.head = x.appendOwnLines(header.Append(x.plan.AppendPassHead(x.head[:0], r.Response), "Connection", "Upgrade"))
	x.awaitInterim()
	client, err := x.w.Switch(x.head)
	if err != nil {
		_ = upstream.Close()
		return
	}
	x.status = http.StatusSwitchingProtocols

	closeBoth := sync.OnceFunc(func() {
		_ = client.Close()
		_ = upstream.Close()
	})
	defer closeBoth()
	idle := time.AfterFunc(tunnelIdle, closeBoth)
	defer idle.Stop()
	carry := func(to io.WriteCloser, from io.Reader) int64 {
		finished := false
		defer func() {
			if !finished {
				closeBoth()
			}
		}()
		n, err := io.CopyBuffer(activity{to, idle}, struct{ io.Reader }{from}, make([]byte, tunnelBuffer))
		finished = err == nil && wire.CloseWrite(to) == nil
		return n
	}
	var other sync.WaitGroup
	other.Go(func() {
		defer x.proxy.containPanic()
		carry(upstream, client)
	})
	x.bytes = carry(client, upstream)
	// The origin has finished, so the client has only a while to do the same.
	defer time.AfterFunc(x.Config.Clients.StallTimeout.Std(), closeBoth).Stop()
	other.Wait()
}

// activity is a writer that puts off a tunnel's idle timer.
type activity struct {
	io.Writer
	idle *time.Timer
}

func (a activity) Write(p []byte) (int, error) {
	a.idle.Reset(tunnelIdle)
	return a.Writer.Write(p)
}
