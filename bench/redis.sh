#!/bin/sh
# Usage: redis.sh DIR
# Makes DIR/redis-server run Debian's Redis: the installed one, or else the package
# unpacked in DIR. That needs no root, and starts no service.
set -eu
mkdir -p "$1"
cd "$1"
if installed=$(command -v redis-server); then
  ln -sf "$installed" redis-server
  exit
fi
[ -x redis-server ] && exit
command -v apt-get >/dev/null || { echo "the benchmark needs redis-server on the PATH" >&2; exit 1; }

mkdir -p lists/partial cache
apt() { apt-get -qq -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD/cache" -o Debug::NoLocking=1 "$@"; }
apt update
apt download $(apt --simulate --no-install-recommends install redis-server | awk '$1 == "Inst" { print $2 }')
for package in *.deb; do dpkg-deb -x "$package" root; done
rm -rf lists cache redis-server ./*.deb
cat >redis-server <<'END'
#!/bin/sh
root=$(dirname "$0")/root
LD_LIBRARY_PATH=$(echo "$root"/usr/lib/*-linux-*) exec "$root/usr/bin/redis-server" "$@"
END
chmod +x redis-server
