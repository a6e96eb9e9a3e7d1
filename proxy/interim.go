package proxy

import (
	"net/http"

	"github.com/terrace-cache/terrace/internal/header"
)

// relayInterim does not wait for the client, which must not hold up a fetch that others share.
func (x *exchange) relayInterim(status int, fields header.List) {
	// Terrace has answered Expect itself.
	if status == http.StatusContinue {
		return
	}
	w, head, earlier, sent := x.w, fields.AppendTo(nil), x.interimSent, make(chan struct{})
	x.interimSent = sent
	go func() {
		defer close(sent)
		defer x.proxy.containPanic()
		if earlier != nil {
			<-earlier
		}
		w.Interim(status, head)
	}()
}

// awaitInterim must come before anything else is sent to the client.
func (x *exchange) awaitInterim() {
	if x.interimSent != nil {
		<-x.interimSent
		x.interimSent = nil
	}
}
