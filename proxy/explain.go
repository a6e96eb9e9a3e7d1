package proxy

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/terrace-cache/terrace/internal/object"
	"github.com/terrace-cache/terrace/internal/purge"
	"github.com/terrace-cache/terrace/internal/reason"
	"github.com/terrace-cache/terrace/internal/status"
	"github.com/terrace-cache/terrace/policy"
	"github.com/terrace-cache/terrace/tiered"
)

// Explain says whether and where a plain GET of the URL is cached, or why not. It changes nothing.
func (p *Proxy) Explain(ctx context.Context, url purge.URL) status.Explanation {
	x := &exchange{proxy: p, store: p.parts.Store, Settings: p.settings.Load()}
	x.tick()
	x.Policy.Plan(&x.plan, policy.Request{Method: http.MethodGet, Scheme: url.Scheme, Host: url.Host, Target: url.Target})
	e := status.Explanation{
		URL: url.String(), Key: string(x.plan.Key), Rules: append([]string{}, x.plan.Rules()...),
		Vary: []string{}, Variants: []status.Variant{},
	}
	why := x.plan.Bypass
	if site := x.Router.Route(url.Host, url.Target); site == nil {
		why = reason.NoSite
	} else {
		e.Site = site.Name()
	}
	if why == reason.None {
		x.explainStored(ctx, &e)
		why = p.refusals.get(x.plan.Key)
	}
	e.Cached, e.Reason, e.ReasonHelp = len(e.Variants) > 0, why.String(), why.Help()
	return e
}

func (x *exchange) explainStored(ctx context.Context, e *status.Explanation) {
	found := x.store.Inspect(ctx, x.plan.Key, x.now)
	first := found.Object
	if first == nil {
		return
	}
	defer first.Release()
	if first.Kind != object.Variants {
		e.Variants = append(e.Variants, x.describe(found))
		return
	}
	e.Vary = strings.Split(first.Vary, ",")
	for _, suffix := range variantsOf(first) {
		if found := x.store.Inspect(ctx, []byte(first.Key+suffix), x.now); found.Object != nil {
			if found.Object.Fetched >= first.Fetched {
				e.Variants = append(e.Variants, x.describe(found))
			}
			found.Object.Release()
		}
	}
}

func (x *exchange) describe(found tiered.Found) status.Variant {
	o, life := found.Object, x.remainingLife(found)
	v := status.Variant{
		Key: o.Key, Tier: found.Source.String(), State: "fresh", Status: int(o.Status), Size: o.Size,
		Age: x.age(o), TTL: seconds(life),
		Tags: slices.Compact(slices.Sorted(strings.FieldsSeq(o.Tags + " " + o.FoldedTags))),
	}
	if v.Tags == nil {
		v.Tags = []string{}
	}
	switch {
	case found.StaleSince != 0:
		v.State = "soft-purged"
	case life <= 0:
		v.State = "stale"
	}
	return v
}
