# The Debian package. packaging/dist lays out the tree that it takes its files from.
name: signmill
version: ${PACKAGE_VERSION}
version_schema: none
arch: ${GOARCH}
section: utils
priority: optional
maintainer: The Signmill project
license: Apache-2.0
umask: 0o022
description: |
  Batch signing service for PDF, XML and other documents
  Signs documents in folders or S3 with keys in a token or key service, and keeps an audit log.
depends: [libc6, ca-certificates]
# worker setup and worker serve need these two. A worker in a fleet does not.
recommends: [redis-server, softhsm2]
suggests: [openssl]
contents:
  - {src: dist/root/bin/, dst: /usr/bin/, type: tree}
  - {src: dist/root/lib/, dst: /usr/lib/, type: tree}
  - {src: dist/root/share/, dst: /usr/share/, type: tree}
  - {dst: /etc/signmill, type: dir}
scripts:
  postinstall: packaging/postinstall
  preremove: packaging/preremove
