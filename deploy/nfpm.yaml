# dist.sh sets the variables. STAGE holds what goes into the platform's archive.
name: kkv
arch: ${ARCH}
version: ${DEB_VERSION}
version_schema: none
section: database
priority: optional
maintainer: ${MAINTAINER}
homepage: https://github.com/kinetickv/kinetickv
description: |-
  Key-value store that spans regions, on Kinetic drives
  The metadata server, the software drive and the client, with systemd units,
  alert rules and a dashboard.
depends: [passwd]
umask: 0o022
contents:
  - {src: "${STAGE}/kkv", dst: /usr/bin/kkv, expand: true, file_info: {mode: 0o755}}
  - {src: "${STAGE}/systemd/*", dst: /lib/systemd/system/, expand: true}
  - {src: "${STAGE}/monitoring/*", dst: /usr/share/kkv/, expand: true}
  - {src: "${STAGE}/README.md", dst: /usr/share/doc/kkv/README.md, expand: true}
  - {src: "${STAGE}/docs", dst: /usr/share/doc/kkv/docs, type: tree, expand: true}
  - {src: "${STAGE}/completions/kkv.bash", dst: /usr/share/bash-completion/completions/kkv, expand: true}
  - {src: "${STAGE}/completions/kkv.zsh", dst: /usr/share/zsh/vendor-completions/_kkv, expand: true}
  - {src: "${STAGE}/completions/kkv.fish", dst: /usr/share/fish/vendor_completions.d/kkv.fish, expand: true}
  - {dst: /etc/kkv/servers, type: dir}
  - {dst: /etc/kkv/drives, type: dir}
  - {dst: /etc/kkv/gateways, type: dir}
  # A member without a "dir" in the topology keeps its data in data/NAME, beside these two.
  - {src: /var/lib/kkv, dst: /etc/kkv/data, type: symlink}
scripts:
  postinstall: deploy/deb/postinst
  preremove: deploy/deb/prerm
  postremove: deploy/deb/postrm
