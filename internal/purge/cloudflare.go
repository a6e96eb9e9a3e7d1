package purge

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/terrace-cache/terrace/internal/status"
)

const cloudflareZones = "/client/v4/zones"

func isCloudflarePath(target string) bool { return strings.HasPrefix(target, "/client/v4/") }

func isCloudflare(r *request) bool { return !isPurgeMethod(r.Method) && isCloudflarePath(r.Target) }

func isZoneLookup(r *request) bool { return strings.TrimSuffix(r.path(), "/") == cloudflareZones }

// cloudflare ignores the zone's ID, which maps to no host.
func cloudflare(r *request, o *order) error {
	rest, inZones := strings.CutPrefix(r.path(), cloudflareZones+"/")
	zone, action, _ := strings.Cut(strings.TrimSuffix(rest, "/"), "/")
	if !inZones || action != "purge_cache" || r.Method != http.MethodPost && r.Method != http.MethodDelete {
		return errNoRoute
	}
	body, err := decode[struct {
		Files      []cloudflareFile `json:"files"`
		Tags       []string         `json:"tags"`
		Hosts      []string         `json:"hosts"`
		Prefixes   []string         `json:"prefixes"`
		Everything bool             `json:"purge_everything"`
	}](r)
	if err != nil {
		return err
	}
	o.zone = zone
	if body.Everything {
		o.addAll()
	}
	var urls []string
	for _, file := range body.Files {
		urls = append(urls, string(file))
	}
	return cmp.Or(
		each(urls, o.addTypedURL), each(body.Tags, o.addTypedTag),
		each(body.Hosts, o.addTypedHost), each(body.Prefixes, o.addTypedPrefix))
}

// cloudflareFile is a URL, alone or with the headers of one variant. Every variant is purged.
type cloudflareFile string

func (f *cloudflareFile) UnmarshalJSON(data []byte) error {
	var file struct {
		URL string `json:"url"`
	}
	if json.Unmarshal(data, &file.URL) != nil && json.Unmarshal(data, &file) != nil {
		return errors.New(`a file must be a URL, or an object with a "url"`)
	}
	*f = cloudflareFile(file.URL)
	return nil
}

// envelope is the shape of each of Cloudflare's replies.
type envelope[T any] struct {
	Success  bool           `json:"success"`
	Errors   []notice       `json:"errors"`
	Messages []notice       `json:"messages"`
	Result   T              `json:"result"`
	Page     map[string]int `json:"result_info,omitempty"`
}

type notice struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

type zone struct {
	ID     string `json:"id"`
	Name   string `json:"name,omitempty"`
	Status string `json:"status,omitempty"`
}

func succeeded[T any](result T) envelope[T] {
	return envelope[T]{Success: true, Errors: []notice{}, Messages: []notice{}, Result: result}
}

// zoneLookup has a zone for any name, with the same ID on every node.
func zoneLookup(r *request) Reply {
	_, rawQuery, _ := strings.Cut(r.Target, "?")
	query, _ := url.ParseQuery(rawQuery)
	zones := []zone{}
	if name := strings.ToLower(query.Get("name")); name != "" {
		digest := sha256.Sum256([]byte(name))
		zones = append(zones, zone{ID: hex.EncodeToString(digest[:16]), Name: name, Status: "active"})
	}
	reply := succeeded(zones)
	reply.Page = map[string]int{"page": 1, "per_page": 50, "total_pages": 1, "count": len(zones), "total_count": len(zones)}
	return jsonReply(http.StatusOK, reply)
}

var cloudflareStyle = style{
	onSuccess: func(o *order, _ status.Receipt) Reply {
		return jsonReply(http.StatusOK, succeeded(zone{ID: o.zone}))
	},
	onFailure: func(code int, cause string) Reply {
		return jsonReply(code, envelope[*zone]{Errors: []notice{{code, cause}}, Messages: []notice{}})
	},
}
