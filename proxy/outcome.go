package proxy

import (
	"strconv"

	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/tiered"
)

// course is the way that a request took: a hit, or why it went forward (RFC 9211 §2.2).
type course uint8

const (
	// answeredHere is a request that neither the cache nor an origin saw.
	answeredHere course = iota
	hit
	forwardURIMiss
	forwardVaryMiss
	forwardStale
	forwardRequest
	forwardMethod
	forwardBypass
	courses
)

func (c course) String() string {
	return [courses]string{"", "hit", "uri-miss", "vary-miss", "stale", "request", "method", "bypass"}[c]
}

// outcome is what became of a request. Cache-Status, the log and the counters all tell it from here.
type outcome struct {
	course course
	source tiered.Source
	reason reason.Reason

	stored, collapsed, validated, stale, aborted bool
	// ttl is in seconds, and told for hits and stale responses.
	ttl int64

	status int
	bytes  int64
}

func (o *outcome) detail() string {
	if o.course == hit && o.reason == reason.None {
		return o.source.String()
	}
	return o.reason.String()
}

// appendOwnLines appends the lines that Terrace adds to every response.
func (o *outcome) appendOwnLines(dst []byte) []byte {
	dst = append(dst, "Via: 1.1 terrace\r\nCache-Status: terrace"...)
	switch o.course {
	case answeredHere:
	case hit:
		dst = append(dst, "; hit"...)
	default:
		dst = append(append(dst, "; fwd="...), o.course.String()...)
	}
	if o.validated {
		dst = append(dst, "; fwd-status=304"...)
	}
	if o.course == hit || o.stale {
		dst = strconv.AppendInt(append(dst, "; ttl="...), o.ttl, 10)
	}
	if o.stored {
		dst = append(dst, "; stored"...)
	}
	if o.collapsed {
		dst = append(dst, "; collapsed"...)
	}
	if detail := o.detail(); detail != "" {
		dst = append(append(dst, "; detail="...), detail...)
	}
	return append(dst, "\r\n"...)
}
