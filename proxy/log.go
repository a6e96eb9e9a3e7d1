package proxy

import (
	"fmt"

	"go.uber.org/zap"

	"github.com/terrace-cache/terrace/internal/origin"
	"github.com/terrace-cache/terrace/internal/reason"
)

// containPanic is deferred by each goroutine that works beside a request's own, where a
// panic would end the process. What the goroutine holds, it must give up in deferred calls.
func (p *Proxy) containPanic() {
	if cause := recover(); cause != nil {
		p.parts.Log.Error("a request's background work panicked", zap.Any("cause", cause), zap.StackSkip("stack", 2))
	}
}

func (x *exchange) logAbort(cause error) error {
	x.proxy.parts.Log.Warn("aborted a response", urlField(x.from.host, x.r.Target), zap.Error(cause))
	return cause
}

func (x *exchange) logFault(err error) { x.proxy.logFault(err, x.from.host, x.r.Target) }

func (p *Proxy) logFault(err error, host, target string) {
	if why := origin.Reason(err); why != reason.ClientGone && why != reason.BadRequest && p.ctx.Err() == nil {
		p.parts.Log.Warn("origin failed", zap.Stringer("reason", why), urlField(host, target), zap.Error(err))
	}
}

// urlField escapes what is not ASCII, among which are line breaks and controls that zap lets through.
func urlField(host, target string) zap.Field {
	url := []byte(host)
	for _, c := range []byte(target) {
		if c > '~' {
			url = fmt.Appendf(url, "%%%02X", c)
		} else {
			url = append(url, c)
		}
	}
	return zap.ByteString("url", url)
}
