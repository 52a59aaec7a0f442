# Release archives and Debian packages. They need Go, tar and gzip.
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST      ?= dist
DISTFLAGS ?= -trimpath
NFPM      ?= $(GO) run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

.PHONY: dist

dist: ## Archives for PLATFORMS, a .deb for each Linux one, and their checksums, in DIST
	GO='$(GO)' DISTFLAGS='$(DISTFLAGS)' NFPM='$(NFPM)' VERSION='$(VERSION)' deploy/dist.sh '$(DIST)' $(PLATFORMS)
