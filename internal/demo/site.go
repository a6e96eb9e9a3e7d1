package demo

import (
	"crypto/rand"
	_ "embed"
	"html/template"
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

//go:embed page.html
var pageSource string

var pageTemplate = template.Must(template.New("page").Parse(pageSource))

// page is one page of the sample site.
type page struct {
	Path, Title, Text  string
	CacheControl, Tags string
	delay              time.Duration
	setsCookie         bool
}

var pages = []page{
	{
		Path: "/", Title: "Home", CacheControl: "public, max-age=60", Tags: "home",
		Text: "This page is cacheable. Reload it: the serial number stays, because Terrace answers and the origin is not asked.",
	},
	{
		Path: "/products/tea", Title: "Tea", CacheControl: "public, s-maxage=3600, max-age=0", Tags: "products tea",
		Text: "Purge the tag “tea” and only this page is fetched again. Purge “products” and Coffee goes with it.",
	},
	{
		Path: "/products/coffee", Title: "Coffee", CacheControl: "public, s-maxage=3600, max-age=0", Tags: "products coffee",
		Text: "Purge the tag “coffee” and only this page is fetched again. Purge “products” and Tea goes with it.",
	},
	{
		Path: "/slow", Title: "Slow", CacheControl: "public, max-age=10, stale-while-revalidate=600", delay: 2 * time.Second,
		Text: "The origin takes two seconds over this page. Only the first visitors wait, and they share one fetch. " +
			"Once it is stale, Terrace answers at once and refreshes it behind the scenes.",
	},
	{
		Path: "/private", Title: "Private", CacheControl: "private", setsCookie: true,
		Text: "This page is yours alone, so it is never stored: each reload has a new serial number.",
	},
}

// tourPage is the tour's own, so that every page is still cold for the newcomer.
var tourPage = page{Path: "/tour", Title: "Tour", CacheControl: "public, max-age=600", Tags: "tour", Text: "The demo fetched this page as it started."}

// newSite returns the origin. Each response has a serial number, which shows whether it was fetched anew.
func newSite() http.Handler {
	var serial atomic.Int64
	mux := http.NewServeMux()
	for _, p := range append([]page{tourPage}, pages...) {
		pattern := "GET " + p.Path
		if strings.HasSuffix(pattern, "/") {
			pattern += "{$}"
		}
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			select {
			case <-time.After(p.delay):
				p.write(w, serial.Add(1))
			case <-r.Context().Done():
			}
		})
	}
	return mux
}

func (p page) write(w http.ResponseWriter, serial int64) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", p.CacheControl)
	if p.Tags != "" {
		w.Header().Set("Surrogate-Key", p.Tags)
	}
	if p.setsCookie {
		http.SetCookie(w, &http.Cookie{Name: "terrace_demo", Value: rand.Text(), Path: p.Path, HttpOnly: true})
	}
	// The only error left is a client that has gone.
	_ = pageTemplate.Execute(w, struct {
		Page   page
		Pages  []page
		Serial int64
		Time   string
	}{p, pages, serial, time.Now().Format(time.TimeOnly)})
}
