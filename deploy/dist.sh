#!/usr/bin/env bash
# Builds a release: dist.sh FOLDER OS/ARCH...  "make dist" runs it, and sets GO, DISTFLAGS, NFPM and VERSION.
set -euo pipefail
umask 022
dist=$1
shift
export CGO_ENABLED=0

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/out" "$work/common/completions" "$work/common/monitoring"

# Debian wants a digit first, and takes a hyphen for the start of its own revision. So
# v1.2.0-rc1 is 1.2.0~rc1, which sorts before 1.2.0, and v1.2.0-3-gabc123 sorts after it.
deb_version() {
  case $VERSION in
    v[0-9]*) sed -E 's/^v//; s/^([0-9.]+)-(alpha|beta|rc)/\1~\2/; s/-/+/g' <<<"$VERSION" ;;
    *) echo "0.0.0+${VERSION//-/+}" ;;
  esac
}

build() { # OS ARCH FILE
  GOOS=$1 GOARCH=$2 $GO build $DISTFLAGS -ldflags "-s -w -X main.version=$VERSION" -o "$3" ./cmd/kkv
}

build "$($GO env GOHOSTOS)" "$($GO env GOHOSTARCH)" "$work/kkv"
for shell in bash zsh fish; do
  "$work/kkv" completion "$shell" >"$work/common/completions/kkv.$shell"
done
cp -R README.md docs "$work/common"
cp deploy/alerts.yml deploy/dashboard.json "$work/common/monitoring"

for platform in "$@"; do
  os=${platform%/*} arch=${platform#*/}
  name=kkv_${VERSION#v}_${os}_$arch
  echo "building $name"
  cp -R "$work/common" "$work/$name"
  cp "$work/kkv" "$work/$name" # go build keeps it if it is the right one
  build "$os" "$arch" "$work/$name/kkv"
  if [ "$os" = linux ]; then
    cp -R deploy/systemd "$work/$name"
    STAGE=$work/$name ARCH=$arch DEB_VERSION=$(deb_version) MAINTAINER=${MAINTAINER:-Kinetic KV} \
      $NFPM package --config deploy/nfpm.yaml --target "$work/out/kkv_${VERSION#v}_$arch.deb" >/dev/null
  fi
  tar -C "$work" --owner=root:0 --group=root:0 -czf "$work/out/$name.tar.gz" "$name"
done

checksum=(sha256sum)
command -v sha256sum >/dev/null || checksum=(shasum -a 256)
(cd "$work/out" && "${checksum[@]}" kkv_* >SHA256SUMS)

# The folder holds one release, so that a pattern such as kkv_*_amd64.deb names one file.
mkdir -p "$dist"
rm -f "$dist"/kkv_*.tar.gz "$dist"/kkv_*.deb
mv "$work"/out/* "$dist"
cat "$dist/SHA256SUMS"
