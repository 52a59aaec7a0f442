package web

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"runtime/pprof"
	"runtime/trace"
	"strconv"
	"time"
)

const maxProfileSeconds = 300

// profiles serves what `go tool pprof` and `go tool trace` fetch. Importing
// net/http/pprof instead would put profiles, with no login, on the default mux of
// every program that embeds a server.
func profiles() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/{$}", listProfiles)
	mux.Handle("/debug/pprof/profile", recording("30", pprof.StartCPUProfile, pprof.StopCPUProfile))
	mux.Handle("/debug/pprof/trace", recording("1", trace.Start, trace.Stop))
	mux.HandleFunc("/debug/pprof/{name}", writeProfile)
	return mux
}

func listProfiles(w http.ResponseWriter, _ *http.Request) {
	paths := []string{"/debug/pprof/profile?seconds=30", "/debug/pprof/trace?seconds=1"}
	for _, profile := range pprof.Profiles() {
		paths = append(paths, "/debug/pprof/"+profile.Name())
	}
	Text(w, http.StatusOK, paths...)
}

func writeProfile(w http.ResponseWriter, r *http.Request) {
	profile := pprof.Lookup(r.PathValue("name"))
	detail, err := strconv.ParseUint(cmp.Or(r.FormValue("debug"), "0"), 10, 8)
	switch {
	case profile == nil:
		Text(w, http.StatusNotFound, "there is no such profile; see /debug/pprof/")
		return
	case err != nil || r.FormValue("seconds") != "":
		Text(w, http.StatusBadRequest, "this profile takes only debug=0, 1 or 2")
		return
	case detail == 0:
		w.Header().Set("Content-Type", "application/octet-stream")
	default:
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	}
	_ = profile.WriteTo(w, int(detail)) // it fails only if the client has gone
}

// recording serves a profile that is gathered over time, by one caller at once.
func recording(defaultSeconds string, start func(io.Writer) error, stop func()) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		seconds, err := strconv.Atoi(cmp.Or(r.FormValue("seconds"), defaultSeconds))
		if err != nil || seconds < 1 || seconds > maxProfileSeconds {
			Text(w, http.StatusBadRequest, fmt.Sprintf("seconds must be a whole number from 1 to %d", maxProfileSeconds))
			return
		}
		length := time.Duration(seconds) * time.Second
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(length + writeTimeout)) // fails only on a closed connection
		w.Header().Set("Content-Type", "application/octet-stream")
		if err := start(w); err != nil {
			Text(w, http.StatusConflict, err.Error())
			return
		}
		defer stop()
		select {
		case <-time.After(length):
		case <-r.Context().Done():
		}
	}
}
