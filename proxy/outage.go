package proxy

import (
	"net/http"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/tiered"
)

// isOutage reports whether stale-if-error covers the status (RFC 5861 §4).
func isOutage(status int) bool {
	return status == http.StatusInternalServerError || status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}

// mayServeOnError reports whether stale may stand in for a failed fetch. It is
// checked against the ledger again, since a purge may have come during the fetch.
func (x *exchange) mayServeOnError(stale *tiered.Found) bool {
	if stale.Object == nil {
		return false
	}
	verdict := x.proxy.parts.Ledger.Check(stale.Object)
	stale.StaleSince = verdict.StaleSince
	return !verdict.Gone && x.plan.MayServeOnError(&stale.Object.Meta, stale.StaleSince, x.now)
}

// deliverOnError answers with the stale response, if it may, and reports whether it did.
func (x *exchange) deliverOnError(stale tiered.Found, fault reason.Reason) bool {
	if fault == reason.ClientGone || !x.mayServeOnError(&stale) {
		return false
	}
	x.deliverFallback(stale, fault)
	return true
}

func (x *exchange) deliverFallback(stale tiered.Found, fault reason.Reason) {
	x.reason, x.stale = fault, x.remainingLife(stale) <= 0
	x.deliverStored(stale)
}

// fail answers a request whose fetch brought no response. old, if not nil, could not be validated.
func (x *exchange) fail(fault reason.Reason, old *object.Object) {
	status := http.StatusBadGateway
	switch {
	case fault == reason.ClientGone:
		return
	case fault == reason.BadRequest:
		status = http.StatusBadRequest
	case fault == reason.OriginBusy:
		status = http.StatusServiceUnavailable
	case fault == reason.OriginTimeout, old != nil && old.Has(object.NeverStale|object.AlwaysValidate):
		// For the latter, see RFC 9111 §5.2.2.2.
		status = http.StatusGatewayTimeout
	}
	x.refuse(status, fault, fault.Help())
}
