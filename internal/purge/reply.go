package purge

import (
	"encoding/json"
	"errors"
	"net/http"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/ledger"
	"github.com/terrace-cache/terrace/internal/status"
)

// Reply is the answer to a purge request. Its header has no framing fields.
type Reply struct {
	Status int
	Header header.List
	Body   []byte
}

func jsonReply[T any](code int, body T) Reply {
	data, _ := json.Marshal(body) // cannot fail: replies hold only strings, numbers and lists
	return Reply{
		Status: code,
		Header: header.List{
			{Name: "Content-Type", Value: "application/json"},
			{Name: "Cache-Control", Value: "no-store"},
			{Name: "X-Content-Type-Options", Value: "nosniff"},
		},
		Body: append(data, '\n'),
	}
}

// style is how a dialect words its replies. Nil stands for Terrace's own.
type style struct {
	onSuccess func(*order, status.Receipt) Reply
	onFailure func(code int, cause string) Reply
}

func (s style) success(o *order, receipt status.Receipt) Reply {
	if s.onSuccess != nil {
		return s.onSuccess(o, receipt)
	}
	return jsonReply(http.StatusOK, receipt)
}

func (s style) failure(code int, cause string) Reply {
	if s.onFailure != nil {
		return s.onFailure(code, cause)
	}
	return jsonReply(code, struct {
		Status string `json:"status"`
		Error  string `json:"error"`
	}{"error", cause})
}

func (s style) notDurable(receipt status.Receipt, err error) Reply {
	if s.onFailure != nil {
		return s.onFailure(http.StatusServiceUnavailable, err.Error())
	}
	return jsonReply(http.StatusServiceUnavailable, struct {
		status.Receipt
		Error string `json:"error"`
	}{receipt, err.Error()})
}

func codeOf(err error) int {
	switch {
	case errors.Is(err, errBodyTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.Is(err, errNoRoute):
		return http.StatusNotFound
	case errors.Is(err, ledger.ErrClosed):
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}
