#!/usr/bin/env bash
# Run one node of a Ray cluster for qiray on a plain machine, in the foreground.
#
#   start-node.sh head [OPTION...]
#   start-node.sh worker HEAD:6379 [OPTION...]
#
# Options go to `ray start`. Every node needs the same Python, Ray and qiray, and the cluster's token: make
# it with `ray get-auth-token --generate` on the head, and copy ~/.ray/auth_token to the workers. For a bucket,
# set the AWS_* variables on the head first. A folder must be at the same path on every node.
set -euo pipefail

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

if [[ "${1:-}" == head ]]; then
    # No CPUs, so no shards. The dashboard and the Jobs API answer on this machine only.
    exec ray start --block --head --num-cpus=0 --dashboard-host=127.0.0.1 "${@:2}"
elif [[ "${1:-}" == worker && $# -ge 2 ]]; then
    exec ray start --block --address="$2" "${@:3}"
fi
echo "usage: $0 head [OPTION...] | worker HEAD:6379 [OPTION...]" >&2
exit 2
