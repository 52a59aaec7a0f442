// Package console serves the read-only web page that shows a cluster.
//
// The page is rendered here, whole, and its script only fetches it again and applies
// the difference. So html/template is the one way for a user's text into the page,
// and the page also works without scripts.
package console

import (
	"bytes"
	"context"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
)

// Snapshot is the cluster at one moment, as one server sees it.
type Snapshot struct {
	Server string // that took it
	Status api.StatusResult
	Ranges []api.RangeInfo
	Jobs   api.JobsResult
	View   jobs.View
	// Demand is the recent accesses to each region's ranges, by their source.
	Demand map[string][]fsm.Demand
}

// Source surveys the cluster. It reports what it could not reach inside the snapshot.
type Source func(context.Context) Snapshot

const (
	// policy allows the console's own files and nothing inline, and makes the browser
	// refuse any attempt of the script to turn text into markup.
	policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"form-action 'self'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
	// maxFilter bounds the filter, in bytes.
	maxFilter = 1024
)

//go:embed page.html assets
var files embed.FS

// assetTypes does not leave it to the host's MIME tables, since sniffing is forbidden.
var assetTypes = map[string]string{
	"/console.css": "text/css; charset=utf-8",
	"/console.js":  "text/javascript; charset=utf-8",
	"/icon.svg":    "image/svg+xml",
	"/land.svg":    "image/svg+xml",
}

// layout is parsed on first use, to cost the binary's other commands nothing.
var layout = sync.OnceValue(func() *template.Template { return template.Must(template.ParseFS(files, "page.html")) })

// edition identifies the embedded files, so that an open page notices an upgrade.
var edition = sync.OnceValue(func() string {
	sum := sha256.New()
	_ = fs.WalkDir(files, ".", func(name string, _ fs.DirEntry, _ error) error {
		content, _ := files.ReadFile(name) // nothing, for a directory
		sum.Write(content)
		return nil
	})
	return fmt.Sprintf("%.8x", sum.Sum(nil))
})

type handler struct{ cache *cache }

// New returns the console, to be mounted at "/". It surveys only while someone is
// looking, and all viewers share each survey.
func New(source Source) http.Handler { return handler{newCache(source)} }

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")
	switch kind, isAsset := assetTypes[r.URL.Path]; {
	case r.URL.Path != "/" && !isAsset:
		http.NotFound(w, r)
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "the console is read-only", http.StatusMethodNotAllowed)
	case isAsset:
		content, _ := files.ReadFile("assets" + r.URL.Path)
		header.Set("Content-Type", kind)
		header.Set("Cache-Control", "private, no-cache")
		header.Set("ETag", `"`+edition()+`"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	default:
		h.servePage(w, r)
	}
}

func (h handler) servePage(w http.ResponseWriter, r *http.Request) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil || len(query.Get("q")) > maxFilter {
		http.Error(w, fmt.Sprintf("the filter q must be URL-encoded, and at most %d bytes", maxFilter), http.StatusBadRequest)
		return
	}
	whole, err := h.cache.get(r.Context())
	if err != nil {
		w.Header().Set("Retry-After", "2")
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	var out bytes.Buffer
	if err := layout().Execute(&out, whole.narrow(query.Get("q"), query.Has("more"))); err != nil {
		http.Error(w, "render the console: "+err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = w.Write(out.Bytes()) // the viewer has left
}
