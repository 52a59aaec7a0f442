package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime/pprof"
	"sync"
	"time"
)

// profileGrace is how long a drive may take to send a profile that has ended.
const profileGrace = 30 * time.Second

// startProfiles records OUT/profiles/NAME.client.pprof until stop is called, and
// NAME.drive.DRIVE.pprof for the whole seconds of -duration. `go tool pprof` merges
// the files that it is given.
func startProfiles(ctx context.Context, s *settings, name string, processes []process) (stop func() error, err error) {
	stem := filepath.Join(s.out, "profiles", name)
	if err := os.MkdirAll(filepath.Dir(stem), 0o755); err != nil {
		return nil, err
	}
	own, err := os.Create(stem + ".client.pprof")
	if err != nil {
		return nil, err
	}
	if err := pprof.StartCPUProfile(own); err != nil {
		return nil, errors.Join(err, own.Close())
	}
	var fetching sync.WaitGroup
	errs := make([]error, len(processes))
	for i, p := range processes {
		if p.profileURL != "" {
			fetching.Go(func() {
				errs[i] = fetchProfile(ctx, p.profileURL, max(s.duration, time.Second), stem+"."+p.kind+"."+p.name+".pprof")
			})
		}
	}
	return func() error {
		pprof.StopCPUProfile()
		fetching.Wait()
		return errors.Join(append(errs, own.Close())...)
	}, nil
}

func fetchProfile(ctx context.Context, url string, length time.Duration, path string) error {
	ctx, cancel := context.WithTimeout(ctx, length+profileGrace)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("%s?seconds=%d", url, length/time.Second), nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, response.Status)
	}
	profile, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	return os.WriteFile(path, profile, 0o644)
}
