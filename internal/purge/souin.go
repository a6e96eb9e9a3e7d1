package purge

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/terrace-cache/terrace/internal/header"
	"github.com/terrace-cache/terrace/internal/status"
)

const souinBase = "/souin-api/souin"

func isSouin(r *request) bool {
	return r.path() == souinBase || strings.HasPrefix(r.Target, souinBase+"/")
}

// souinKeyForm is Souin's default cache key, such as GET-https-example.com-/path.
var souinKeyForm = regexp.MustCompile(`^(?:GET|HEAD)-https?-([^/]+)-(/.*)$`)

func souinKey(r *request, o *order) error {
	key := strings.TrimPrefix(strings.TrimPrefix(r.Target, souinBase), "/")
	if key == "flush" {
		o.addAll()
		return nil
	}
	if plain, err := url.PathUnescape(key); err == nil && !strings.Contains(key, "/") {
		key = plain
	}
	key, _, _ = strings.Cut(key, "{-VARY-}")
	parts := souinKeyForm.FindStringSubmatch(key)
	if parts == nil || !header.ValidHost(parts[1]) {
		return fmt.Errorf("%s is neither flush nor a key like GET-https-example.com-/path, and there is no Surrogate-Key", quote(key))
	}
	host, target := header.CanonicalHost(parts[1], ""), parts[2]
	stem, wild := strings.CutSuffix(target, ".*")
	if wild {
		target = stem + "*"
	}
	if strings.ContainsAny(strings.TrimSuffix(target, "*"), `\^$*|`) || strings.Contains(target, ".+") {
		return fmt.Errorf("the key %s is a regular expression; only a final .* is understood", quote(key))
	}
	o.addURLOrPrefix(host, target)
	return nil
}

// souinJSON purges hard whatever "purge" says, since false still forbids reuse without validation.
func souinJSON(r *request, o *order) error {
	body, err := decode[struct {
		Type      string   `json:"type"`
		Selectors []string `json:"selectors"`
		Groups    []string `json:"groups"`
		Purge     bool     `json:"purge"`
	}](r)
	if err != nil {
		return err
	}
	if body.Type != "group" && len(body.Groups) > 0 {
		return errors.New(`"groups" needs the type "group"`)
	}
	switch body.Type {
	case "group":
		return each(body.Groups, o.addTypedTag)
	case "uri":
		return each(body.Selectors, o.addTypedURL)
	case "uri-prefix":
		return each(body.Selectors, o.addTypedPrefix)
	case "origin":
		return each(body.Selectors, o.addTypedHost)
	}
	return fmt.Errorf("the type is %s, not group, uri, uri-prefix or origin", quote(body.Type))
}

var souinStyle = style{
	onSuccess: func(*order, status.Receipt) Reply { return Reply{Status: http.StatusNoContent} },
}
