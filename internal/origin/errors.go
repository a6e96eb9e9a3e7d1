package origin

import (
	"errors"
	"fmt"

	"github.com/terrace-cache/terrace/internal/reason"
)

// failure is an error with the reason that the proxy reports for it.
type failure struct {
	reason reason.Reason
	cause  error
}

func (f *failure) Error() string { return f.cause.Error() }
func (f *failure) Unwrap() error { return f.cause }

func fail(why reason.Reason, format string, args ...any) error {
	return &failure{why, fmt.Errorf(format, args...)}
}

func invalid(format string, args ...any) error {
	return fail(reason.OriginInvalid, "invalid response: "+format, args...)
}

var (
	errClientGone  = fail(reason.ClientGone, "the client left")
	errInterrupted = fail(reason.ClientGone, "the response was given up")
	// errStale means that a pooled connection was found unfit, and the request can go on another.
	errStale = errors.New("the idle connection was closed")
)

// Reason classifies an error from Site.Do or Response.Read as OriginDown,
// OriginTimeout, OriginInvalid, OriginBusy, ClientGone or BadRequest.
func Reason(err error) reason.Reason {
	if err == nil {
		return reason.None
	}
	if f, ok := errors.AsType[*failure](err); ok {
		return f.reason
	}
	return reason.OriginDown
}

// originsFault tells the origin's failures from those of the client and of this node.
func originsFault(err error) bool {
	why := Reason(err)
	return why == reason.OriginDown || why == reason.OriginTimeout || why == reason.OriginInvalid
}
