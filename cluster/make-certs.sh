#!/usr/bin/env bash
# Usage: make-certs.sh FOLDER
# Writes a private authority (ca.pem) and one certificate (cert.pem, key.pem) for the driver, scheduler and workers.
# Whoever can read key.pem can run code on the cluster.
set -euo pipefail
umask 077
mkdir -p "${1:?Usage: make-certs.sh FOLDER}"
cd "$1"
new_key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)
quietly() { local output; output=$("$@" 2>&1) || { echo "$output" >&2; return 1; }; }

quietly openssl req -x509 "${new_key[@]}" -days 365 -subj /CN=tropdist-authority -keyout ca-key.pem -out ca.pem \
    -addext keyUsage=critical,keyCertSign
quietly openssl req "${new_key[@]}" -subj /CN=tropdist -keyout key.pem -out request.pem
quietly openssl x509 -req -in request.pem -CA ca.pem -CAkey ca-key.pem -set_serial 1 -days 365 -out cert.pem \
    -extfile <(printf 'extendedKeyUsage=serverAuth,clientAuth\nauthorityKeyIdentifier=keyid\n')
rm request.pem ca-key.pem  # so that nobody can sign another
