#!/usr/bin/env bash
# Builds a LAN of network namespaces, one host for each daemon, runs a transfer with a key, compares
# what arrives, and removes everything.
set -euo pipefail

usage="usage: $0 [--loss PERCENT] [--channel C] [--timeout SECONDS] [PATH...]
Path 1 is sent by source A, path 2 by B, and so on; with none, three files of 2 MB are made.
Needs root and iproute2, and nftables for loss. NCMAD names the ncmad program;
by default it is the first in this copy's .venv, PATH and /opt/ncmad."
refuse() { echo "testbed: $1" >&2; exit 2; }

loss=0 channel= limit=120
while [[ ${1-} == -* ]]; do
    case $1 in
        -h | --help) echo "$usage"; exit ;;
        --loss) loss=${2-}; loss=${loss%\%} ;;
        --channel) channel=${2-} ;;
        --timeout) limit=${2-} ;;
        *) refuse "unknown option $1; see --help" ;;
    esac
    shift 2 || refuse "$1 needs a value"
done
paths=("$@") names=({A..P})
[[ $loss =~ ^[1-9]?[0-9]$ ]] || refuse "--loss is a whole percentage below 100, not '$loss'"
[[ $limit =~ ^[1-9][0-9]*$ ]] || refuse "--timeout is a whole number of seconds, not '$limit'"
(($# <= ${#names[@]})) || refuse "at most ${#names[@]} paths"
for path in "$@"; do [[ -e $path ]] || refuse "$path: no such file or folder"; done
((EUID == 0)) || refuse "network namespaces need root"
installed() { command -v "$(dirname "$0")/../.venv/bin/ncmad" || command -v ncmad || command -v /opt/ncmad/bin/ncmad; }
ncmad=${NCMAD:-$(installed || echo ncmad)}
for program in "$ncmad" ip $( ((loss)) && echo nft); do
    command -v "$program" >/dev/null || refuse "cannot find $program"
done

lan=ncmad-$$ work=$(mktemp -d) spaces=()
remove() {
    for process in $(jobs -p); do kill "$process" 2>/dev/null || true; done
    wait
    for space in "${spaces[@]}"; do ip netns delete "$space"; done
    rm -rf "$work"
}
trap remove EXIT
trap 'exit 1' INT TERM HUP

add_space() { ip netns add "$1"; spaces+=("$1"); }

add_host() { # name, last byte of the address
    add_space "$lan-$1"
    ip -n "$lan" link add "port$2" master switch up type veth peer eth0 netns "$lan-$1"
    ip -n "$lan-$1" address add "10.74.0.$2/24" dev eth0
    ip -n "$lan-$1" link set eth0 up
    ((loss)) || return 0
    # Bursts are segmented before they leave, so that single datagrams are lost, as on a wire.
    ip -n "$lan-$1" link set eth0 gso_max_segs 1
    ip netns exec "$lan-$1" nft "table inet loss { chain input {
        type filter hook input priority 0; meta l4proto udp numgen random mod 100 < $loss counter drop
    }; }"
}

start() { # host, command, options
    ip netns exec "$lan-$1" timeout "$limit" "$ncmad" "$2" --key "$work/key" "${@:3}" &
}

if ((!$#)); then
    paths=("$work"/{a,b,c}.bin)
    for path in "${paths[@]}"; do head -c 2000000 /dev/urandom >"$path"; done
fi
case ${#paths[@]} in 1) fitting=erasure ;; 2) fitting=lc2-04 ;; *) fitting=ring${#paths[@]} ;; esac
"$ncmad" channel show "${channel:-$fitting}" >/dev/null
"$ncmad" keygen "$work/key"

add_space "$lan"
ip -n "$lan" link add switch up type bridge
add_host sink 1
add_host phy 2
for index in "${!paths[@]}"; do add_host "${names[index]}" $((11 + index)); done

start sink sink --listen 10.74.0.1:7400 --out "$work/received" --expect ${#paths[@]}
start phy phy --listen 10.74.0.2:7401 --sink 10.74.0.1:7400 --channel "${channel:-$fitting}"
sources=()
for index in "${!paths[@]}"; do
    start "${names[index]}" source --id "${names[index]}" --phy 10.74.0.2:7401 -- "${paths[index]}"
    sources+=($!)
done
for index in "${!paths[@]}"; do
    name=${names[index]} path=${paths[index]}
    wait "${sources[index]}" || { echo "testbed: source $name failed or timed out" >&2; exit 1; }
    diff -rq -- "$path" "$work/received/$name/$(basename -- "$(realpath -s -- "$path")")" >&2 ||
        { echo "testbed: source $name's data differs" >&2; exit 1; }
done

lost=0
for space in "${spaces[@]:1}"; do
    ((loss)) || break
    lost=$((lost + $(ip netns exec "$space" nft list ruleset | grep -oP 'packets \K[0-9]+')))
done
echo "${#paths[@]} sources delivered identical data; the LAN lost $lost datagrams"
