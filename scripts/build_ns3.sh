#!/usr/bin/env bash
# Prepares our side for an ns-3 that you have built with the lorawan module: installs the `ns3` extra,
# compiles the bridge, tries it, and remembers the place.
#
# Usage: scripts/build_ns3.sh [DIR]
# DIR is a built source tree or an install prefix; without it, $NS3LORA_NS3 or the usual places.
set -euo pipefail

if [[ $# -gt 1 || ${1:-} == -* ]]; then
    echo "usage: $0 [DIR]" >&2
    exit 2
fi

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
environment=${VIRTUAL_ENV:-$project/.venv}
python=$environment/bin/python

[[ -x $python ]] || "${PYTHON:-python3}" -m venv "$environment"
if ! "$python" -P -c 'from ns3lora_alloc.backends.ns3.bridge import require_extra; require_extra()' 2>/dev/null; then
    "$python" -m pip install --quiet --editable "$project[ns3]"
fi

exec "$python" -P -m ns3lora_alloc doctor --remember ${1:+--ns3 "$1"}
