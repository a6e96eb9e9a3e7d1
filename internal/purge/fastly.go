package purge

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/internal/tags"
)

func isFastlyPath(target string) bool {
	return strings.HasPrefix(target, "/service/") || strings.HasPrefix(target, "/purge/")
}

func isFastly(r *request) bool { return !isPurgeMethod(r.Method) && isFastlyPath(r.Target) }

// fastly ignores the service's ID, which maps to no host.
func fastly(r *request, o *order) error {
	if r.Method != http.MethodPost {
		return errNoRoute
	}
	if address, found := strings.CutPrefix(r.Target, "/purge/"); found {
		// Some clients escape the URL whole, as one segment.
		if plain, err := url.PathUnescape(address); err == nil && !strings.Contains(address, "/") {
			address = plain
		}
		return o.addTypedURL(address)
	}
	_, action, _ := strings.Cut(strings.TrimPrefix(r.path(), "/service/"), "/")
	switch key, hasKey := strings.CutPrefix(action, "purge/"); {
	case action == "purge_all":
		o.soft = false
		o.addAll()
		return nil
	case action == "purge":
		return fastlyKeys(r, o)
	case hasKey:
		plain, err := url.PathUnescape(key)
		if err != nil {
			return fmt.Errorf("the key %s has a bad %%-escape", quote(key))
		}
		return o.addTypedTag(plain)
	}
	return errNoRoute
}

func fastlyKeys(r *request, o *order) error {
	o.keys = slices.Collect(tags.Split(r.Header.Join("Surrogate-Key")))
	body, err := decode[struct {
		Keys []string `json:"surrogate_keys"`
	}](r)
	if err != nil && !errors.Is(err, errNoBody) {
		return err
	}
	o.keys = append(o.keys, body.Keys...)
	return each(o.keys, o.addTypedTag)
}

var fastlyStyle = style{
	onSuccess: func(o *order, receipt status.Receipt) Reply {
		if o.keys == nil {
			return jsonReply(http.StatusOK, map[string]string{"status": "ok", "id": receipt.ID})
		}
		ids := make(map[string]string, len(o.keys))
		for _, key := range o.keys {
			ids[key] = receipt.ID
		}
		return jsonReply(http.StatusOK, ids)
	},
	onFailure: func(code int, cause string) Reply {
		return jsonReply(code, map[string]string{"msg": http.StatusText(code), "detail": cause})
	},
}
