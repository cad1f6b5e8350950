# Sourced by the other scripts: makes .venv with the given extras, if it is missing or out of date.
use_environment() {
    local root stamp kernels
    root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
    stamp="$root/.venv/installed-${1:-plain}"
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        if ! "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "gnssrx needs Python 3.11 or later. Install one, and name it in PYTHON if it is not python3." >&2
            exit 2
        fi
        echo "Installing gnssrx into $root/.venv" >&2
        "${PYTHON:-python3}" -m venv "$root/.venv"
        "$root/.venv/bin/python" -m pip install --quiet --editable "$root${1:+[$1]}"
        cp "$root/pyproject.toml" "$stamp"
    fi
    # numba does not notice when a kernel that a cached one calls has changed.
    kernels=$(cd "$root" && grep -rlE '^@(kernel|intrinsic)' --include='*.py' gnssrx | sort | xargs cat | cksum)
    if [ "$kernels" != "$(cat "$root/.venv/kernels" 2>/dev/null)" ]; then
        find "$root/gnssrx" -name '*.nb[ic]' -delete
        echo "$kernels" >"$root/.venv/kernels"
    fi
    export PATH="$root/.venv/bin:$PATH"
}
