package purge

import "cmp"

// APIBody is the body of POST /v1/purge.
type APIBody struct {
	URLs     []string `json:"urls,omitempty"`
	Tags     []string `json:"tags,omitempty"`
	Prefixes []string `json:"prefixes,omitempty"`
	Hosts    []string `json:"hosts,omitempty"`
	Patterns []string `json:"patterns,omitempty"`
	All      bool     `json:"all,omitempty"`
	Soft     bool     `json:"soft,omitempty"`
}

func isAPI(r *request) bool { return r.admin && r.path() == "/v1/purge" }

// api is Terrace's own POST /v1/purge.
func api(r *request, o *order) error {
	body, err := decode[APIBody](r)
	if err != nil {
		return err
	}
	o.soft = o.soft || body.Soft
	if body.All {
		o.addAll()
	}
	return cmp.Or(
		each(body.URLs, o.addTypedURL), each(body.Tags, o.addTypedTag), each(body.Prefixes, o.addTypedPrefix),
		each(body.Hosts, o.addTypedHost), each(body.Patterns, o.addTypedPattern))
}
