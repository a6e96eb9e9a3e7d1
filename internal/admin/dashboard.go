package admin

import (
	"embed"
	"net/http"

	"github.com/go-chi/chi/v5"

	"github.com/terrace-cache/terrace/internal/reason"
)

//go:embed dashboard
var dashboard embed.FS

func mountDashboard(router chi.Router) {
	// The types are stated because the system's table of them may be missing or wrong.
	for _, file := range []struct{ path, name, mediaType string }{
		{"/", "index.html", "text/html"},
		{"/dashboard/style.css", "style.css", "text/css"},
		{"/dashboard/icon.svg", "icon.svg", "image/svg+xml"},
		{"/dashboard/main.js", "main.js", "text/javascript"},
		{"/dashboard/api.js", "api.js", "text/javascript"},
		{"/dashboard/chart.js", "chart.js", "text/javascript"},
		{"/dashboard/forms.js", "forms.js", "text/javascript"},
		{"/dashboard/text.js", "text.js", "text/javascript"},
	} {
		readOnly(router, file.path, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", file.mediaType+"; charset=utf-8")
			http.ServeFileFS(w, r, dashboard, "dashboard/"+file.name)
		}))
	}
	router.Get("/dashboard/reasons.json", func(w http.ResponseWriter, _ *http.Request) {
		help := map[string]string{}
		for r := reason.None + 1; r < reason.Count; r++ {
			help[r.String()] = r.Help()
		}
		reply(w, http.StatusOK, help)
	})
}
