package purge

import "cmp"

func isAPI(r *request) bool { return r.admin && r.path() == "/v1/purge" }

// api is Terrace's own POST /v1/purge.
func api(r *request, o *order) error {
	body, err := decode[struct {
		URLs     []string `json:"urls"`
		Tags     []string `json:"tags"`
		Prefixes []string `json:"prefixes"`
		Hosts    []string `json:"hosts"`
		Patterns []string `json:"patterns"`
		All      bool     `json:"all"`
		Soft     bool     `json:"soft"`
	}](r)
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
