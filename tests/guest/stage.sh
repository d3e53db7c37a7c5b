# shellcheck shell=dash
# What the scenes are written in: a control group, actors, and checks. It runs in the guest, under
# BusyBox's shell. Each scene has a subshell, a $group and a working directory of its own.
# shellcheck disable=SC2154 # init sets $version and $group.

# Only a hang takes this many seconds.
PATIENCE=300

fail() {
    echo "$*" >verdict
    exit 1
}

skip() {
    echo "$*" >verdict
    exit 77
}

# Adds a figure to the scene's line in the report.
note() {
    printf '%s; ' "$*" >>notes
}

limit() {
    local file=memory.max
    [ "$version" = 2 ] || file=memory.limit_in_bytes
    echo "$1" >"$group/$file" || fail "cannot set the limit to $1"
}

# field FILE KEY prints the number after the key.
field() {
    awk -v key="$2" '$1 == key { print $2 }' "$1"
}

kills() {
    field /proc/vmstat oom_kill
}

swap_on() {
    { mkswap "$swap_disk" >/dev/null && swapon "$swap_disk"; } || fail "cannot turn swap on"
}

swapped_mib() {
    echo $(($(field /proc/vmstat pswpout) / 256))
}

# start NAME KIND [VARIABLE=VALUE...] starts an actor in the group. Its keeper stays outside, holds
# the FIFOs open, and answers in its place once it has died.
start() {
    local name=$1 kind=$2
    shift 2
    rm -f "$name.in" "$name.out"
    mkfifo "$name.in" "$name.out"
    (
        (echo 0 >"$group/cgroup.procs" && exec env "$@" /actor "$kind" 2>&3)
        status=$?
        while echo "died:$status" && read -r _; do :; done
    ) <>"$name.in" 1<>"$name.out" 3>&2 2>/dev/null &
    echo $! >>keepers
    hear "$name"
    echo "$answer" >"$name.pid"
}

tell() {
    local name=$1
    shift
    echo "$*" >"$name.in"
}

# shellcheck disable=SC3045 # BusyBox has read -t.
listen() {
    read -r -t $PATIENCE answer <"$1.out" || fail "$1 does not answer"
}

# Waits for an actor's $answer. The scene fails if the actor has died.
hear() {
    listen "$1"
    case $answer in died:*) fail "$1 $answer" ;; esac
}

ask() {
    tell "$@"
    hear "$1"
}

signal() {
    kill "-$1" "$(cat "$2.pid")" 2>/dev/null
}

is_stopped() {
    ! grep -h '^State:' /proc/"$(cat "$1.pid")"/task/*/status | grep -qv stopped
}

stop() {
    signal STOP "$1"
    await is_stopped "$1"
}

is_empty() {
    ! read -r _ <"$group/cgroup.procs"
}

# Ends every actor, so that the next part of a scene starts afresh.
clear_stage() {
    xargs -r kill -KILL <"$group/cgroup.procs" 2>/dev/null
    await is_empty
}

await() {
    local deadline=$(($(date +%s) + PATIENCE))
    until "$@"; do
        [ "$(date +%s)" -lt $deadline ] || fail "never came true: $*"
        usleep 100000
    done
}

# answers NAME 'COMMAND' -lt 10 compares an actor's answer as `test` does.
answers() {
    ask "$1" "$2"
    test "$answer" "$3" "$4"
}

# expect WHAT NUMBER -lt 10 checks a figure and notes it.
expect() {
    test "$2" "$3" "$4" || fail "$1: $2, expected $3 $4"
    note "$1: $2"
}

# expect_answer WHAT NAME 'COMMAND' -lt 10
expect_answer() {
    ask "$2" "$3"
    expect "$1" "$answer" "$4" "$5"
}

# expect_kill COMMAND... is for controls: the command must end in the kernel killing an actor.
expect_kill() {
    local before
    before=$(kills)
    ("$@")
    [ "$(kills)" -gt "$before" ] || fail "nothing was killed in the control: $*"
    rm -f verdict
    note "control killed"
    clear_stage
}
