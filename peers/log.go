package peers

import (
	"context"
	"strings"
	"time"

	"go.uber.org/zap"
)

const keysDiffer = "a peer's traffic cannot be decrypted: check that cluster.keys agree"

// troubles are the lines of memberlist's log that an operator can act on. It
// logs routine events as errors too, such as each probe of a node that is down.
var troubles = [...]struct{ sign, warning string }{
	{"could decrypt", keysDiffer},
	{"Decrypt packet failed", keysDiffer},
	{"encryption is", keysDiffer},
	{"unacceptable label", "a peer is in another namespace"},
	{"UDP probes failed", "a peer answers over TCP but not UDP: check that the cluster's port is open for both"},
	{"handler queue full", "peers send faster than this node can apply; repair will fetch what was dropped"},
}

// logBridge turns memberlist's lines into debug entries, and troubles into
// occasional warnings. log.Logger calls it one line at a time.
type logBridge struct {
	ctx    context.Context
	log    *zap.Logger
	warned map[string]time.Time
}

func (b *logBridge) Write(line []byte) (int, error) {
	if b.ctx.Err() != nil {
		return len(line), nil
	}
	text := strings.TrimSpace(string(line))
	if _, rest, ok := strings.Cut(text, "memberlist: "); ok {
		text = rest
	}
	// A connection that says nothing, such as a port check, has no label either.
	silent := strings.Contains(text, `stream with unacceptable label ""`)
	for _, trouble := range troubles {
		if !silent && strings.Contains(text, trouble.sign) && time.Since(b.warned[trouble.warning]) > warnInterval {
			if b.warned == nil {
				b.warned = make(map[string]time.Time)
			}
			b.warned[trouble.warning] = time.Now()
			b.log.Warn(trouble.warning, zap.String("detail", text))
			return len(line), nil
		}
	}
	b.log.Debug("memberlist", zap.String("detail", text))
	return len(line), nil
}
