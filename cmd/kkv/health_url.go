package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/pki"
)

// maxReadyReply bounds what is read of a reply from /readyz.
const maxReadyReply = 8 << 10

// askURL asks a process's /readyz. It sends no token, follows no redirect and uses no proxy.
func (s *session) askURL(address string) (healthQuestion, error) {
	target, err := url.Parse(address)
	if err != nil || (target.Scheme != "http" && target.Scheme != "https") || target.Host == "" || target.User != nil ||
		target.RawQuery != "" || (strings.Trim(target.Path, "/") != "" && target.Path != "/readyz") {
		return nil, usageError("--url must be http://HOST:PORT or https://HOST:PORT")
	}
	if s.timeout == 0 {
		return nil, usageError("--timeout must be more than 0")
	}
	target.Path = "/readyz"
	transport := &http.Transport{DisableKeepAlives: true}
	if target.Scheme == "https" {
		if transport.TLSClientConfig, err = s.anyMember(); err != nil {
			return nil, err
		}
	}
	return func(ctx context.Context) (api.Verdict, error) { return getReady(ctx, transport, target.String()) }, nil
}

// anyMember trusts both the servers and the drives of the cluster.
func (s *session) anyMember() (*tls.Config, error) {
	if s.ca == "" {
		return nil, usageError("an https --url needs --tls-ca")
	}
	keys, err := pki.Load(pki.Files{CA: s.ca})
	if err != nil {
		return nil, usageError("%w", err)
	}
	config, drive := keys.Client(pki.Server), keys.Client(pki.Drive)
	asServer := config.VerifyConnection
	config.VerifyConnection = func(state tls.ConnectionState) error {
		if drive.VerifyConnection(state) == nil {
			return nil
		}
		return asServer(state)
	}
	return config, nil
}

func getReady(ctx context.Context, transport *http.Transport, target string) (api.Verdict, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target, nil)
	if err != nil {
		return api.Verdict{}, usageError("--url: %w", err)
	}
	reply, err := transport.RoundTrip(request)
	if errors.Is(err, pki.ErrUntrusted) {
		return api.Verdict{}, fmt.Errorf("%s: %w", target, err)
	} else if err != nil {
		return api.Verdict{Reasons: []string{fmt.Sprintf("%s does not answer: %v", target, err)}}, nil
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(io.LimitReader(reply.Body, maxReadyReply))
	switch text := strings.TrimSpace(string(body)); {
	case err != nil:
		return api.Verdict{}, fmt.Errorf("reading %s: %w", target, err)
	case reply.StatusCode == http.StatusOK && text == "ok":
		return api.Verdict{OK: true}, nil
	case reply.StatusCode == http.StatusServiceUnavailable:
		return api.Verdict{Reasons: []string{target + " says: " + strings.ReplaceAll(text, "\n", ": ")}}, nil
	default:
		return api.Verdict{}, fmt.Errorf("%s answered %s: %.200q", target, reply.Status, text)
	}
}
