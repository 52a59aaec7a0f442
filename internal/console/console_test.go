package console

import (
	"context"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestRequests(t *testing.T) {
	h := healthy(3, 1).console()
	for _, c := range []struct {
		method, target string
		code           int
	}{
		{"GET", "/", 200}, {"HEAD", "/", 200}, {"GET", "/?q=r1&unknown=1", 200}, {"GET", "/console.js", 200},
		{"POST", "/", 405}, {"PUT", "/console.js", 405}, {"DELETE", "/", 405}, {"OPTIONS", "/", 405},
		{"GET", "/page.html", 404}, {"GET", "/assets/", 404}, {"GET", "/x/../console.js", 404},
		{"GET", "/?q=%zz", 400}, {"GET", "/?q=" + strings.Repeat("k", maxFilter+1), 400},
	} {
		w := ask(h, c.method, c.target)
		if w.Code != c.code {
			t.Errorf("%s %.40s gives %d, want %d", c.method, c.target, w.Code, c.code)
		}
		if csp := w.Header().Get("Content-Security-Policy"); !strings.HasPrefix(csp, "default-src 'none';") || strings.Contains(csp, "unsafe") {
			t.Errorf("%s %.40s has the policy %q", c.method, c.target, csp)
		}
	}
}

func TestPageNeedsOnlyItsOwnFiles(t *testing.T) {
	h := healthy(3, 1).console()
	links := regexp.MustCompile(`(?:href|src)="([^"#?][^"]*)"`).FindAllStringSubmatch(ask(h, "GET", "/").Body.String(), -1)
	if len(links) != len(assetTypes) {
		t.Fatalf("the page refers to %q", links)
	}
	for _, link := range links {
		w := ask(h, "GET", "/"+link[1])
		if w.Code != http.StatusOK || w.Body.Len() == 0 {
			t.Errorf("%s gives %d, with %d bytes", link[1], w.Code, w.Body.Len())
		}
		again, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/"+link[1], nil)
		r.Header.Set("If-None-Match", w.Header().Get("ETag"))
		if h.ServeHTTP(again, r); again.Code != http.StatusNotModified {
			t.Errorf("%s gives %d to a browser that has it", link[1], again.Code)
		}
	}
}

func TestViewersShareSurveys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var surveys atomic.Int32
		h := New(func(ctx context.Context) Snapshot {
			surveys.Add(1)
			if time.Sleep(2 * time.Second); ctx.Err() != nil {
				t.Error("a viewer who left ended the survey")
			}
			return *healthy(3, 1)
		})
		ctx, leave := context.WithTimeout(t.Context(), time.Second)
		defer leave()
		h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
		var viewers sync.WaitGroup
		for range 50 {
			viewers.Go(func() { wantText(t, ask(h, "GET", "/").Body.String(), "All is well") })
		}
		viewers.Wait()
		ask(h, "GET", "/?q=r1")
		if time.Sleep(time.Hour); surveys.Load() != 1 {
			t.Errorf("52 viewers and an idle hour cost %d surveys", surveys.Load())
		}
		if ask(h, "GET", "/"); surveys.Load() != 2 {
			t.Error("a survey from an hour ago was served")
		}
	})
}

func TestStuckSurveyIsNotPassedOffAsCurrent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		answers := make(chan Snapshot, 1)
		defer close(answers)
		h := New(func(context.Context) Snapshot { return <-answers })
		answers <- *healthy(3, 1)
		wantText(t, ask(h, "GET", "/").Body.String(), "All is well")
		time.Sleep(maxLife)
		if w := ask(h, "GET", "/"); w.Code != http.StatusServiceUnavailable {
			t.Errorf("a stuck survey gives %d: %.100s", w.Code, w.Body)
		}
	})
}
