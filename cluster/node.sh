#!/usr/bin/env bash
# Usage: node.sh DATA RUN [flags of tropdist train]
# Checks every GPU of this machine, and then trains with one worker on each, over TLS. Run it again to resume.
# CUDA_VISIBLE_DEVICES chooses among the GPUs. For a trial without one, set DEVICE=cpu and WORKERS.
set -euo pipefail
data=${1:?Usage: node.sh DATA RUN [flags]} run=${2:?Usage: node.sh DATA RUN [flags]}
shift 2
certs=$(mktemp -d)
trap 'rm -rf "$certs"' EXIT
bash "$(dirname "$0")/make-certs.sh" "$certs"

cluster=(--device "${DEVICE:-cuda}" ${WORKERS:+--workers "$WORKERS"})
cluster+=(--tls-ca-file "$certs/ca.pem" --tls-cert "$certs/cert.pem" --tls-key "$certs/key.pem")
tropdist doctor "$run" "${cluster[@]}"
tropdist train "$data" --out "$run" --resume "${cluster[@]}" "$@"
