# Shared by the scripts that run in the guest. Their first argument is the folder of the programs.
set -euo pipefail
trap 'echo "FAILED at ${BASH_SOURCE[0]}:$LINENO: $BASH_COMMAND"; tail -n 20 /scratch/fsd.log' ERR
set -E

export project=$PWD
mkdir /scratch/bin
cp "$1"/{fsd,gcd,granta} /scratch/bin/
export PATH=/scratch/bin:$PATH GRANTA_SERVER=/scratch/fsd.sock GRANTA_CONFIG=/dev/null LC_ALL=C TZ=UTC TERM=dumb
image=/scratch/store.img
mounts=()
cd /scratch

start() {
    fsd "$image" --size 2G --socket "$GRANTA_SERVER" "$@" 2>>/scratch/fsd.log &
    fsd_pid=$!
    eventually granta status
}

# With CLIENT=fuse, a script runs over our own client instead of v9fs.
is_fuse() { [ "${CLIENT:-}" = fuse ]; }

# attach DIR [OPTIONS]
attach() {
    mkdir -p "$1"
    if is_fuse; then
        granta mount "$1" --suid --cache-dir /scratch/cache
    else
        mount -t 9p -o "trans=unix,locktimeout=1,${2:-version=9p2000.L}" "$GRANTA_SERVER" "$1"
    fi
    mounts+=("$1")
}

detach_all() {
    cd /scratch
    for dir in "${mounts[@]}"; do umount "$@" "$dir"; done
    mounts=()
}

crash() {
    kill -9 "$fsd_pid"
    wait "$fsd_pid" 2>/dev/null || true
    detach_all -l
}

# Stops the server cleanly, and checks its image.
finish() {
    detach_all
    kill "$fsd_pid"
    wait "$fsd_pid"
    granta check "$image"
}

eventually() {
    for _ in $(seq 600); do
        "$@" >/dev/null 2>&1 && return
        sleep 0.1
    done
    "$@"
}

# same EXPECTED ACTUAL
same() {
    [ "$1" = "$2" ] || { printf 'line %s expected: %s\n     but got: %s\n' "${BASH_LINENO[0]}" "$1" "$2"; return 1; }
}

# refused MESSAGE COMMAND...: the command must fail, and say why.
refused() {
    local message=$1 output
    shift
    if output=$("$@" 2>&1); then echo "line ${BASH_LINENO[0]} should have failed: $*"; return 1; fi
    [[ $output == *"$message"* ]] || { echo "line ${BASH_LINENO[0]} expected '$message' but got: $output"; return 1; }
}

# as USER SCRIPT: runs a script as an ordinary user.
as() {
    setpriv --reuid "$1" --regid "$(id -g "$1")" --init-groups env HOME=/scratch/nowhere bash -euo pipefail -c "$2"
}

status() { granta --json status | sed -n "s/^  \"$1\": \([^,]*\),*$/\1/p"; }
status_is() { same "$2" "$(status "$1")"; }
step() { echo "== $* ($SECONDS s)"; }
export -f same refused
