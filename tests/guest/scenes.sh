# shellcheck shell=dash
# The scenes, in the words of stage.sh. Each starts in an empty group limited to 200M, with no swap.
# Most begin with a control: the same work in ordinary memory, which the kernel must punish.
# shellcheck disable=SC2034,SC2154 # init reads the lists; it and stage.sh set the variables.

scenes_v1="regions_pass_through stopped_holder relocked_pages limit_outlives_main"
scenes_v2="regions_pass_through stopped_holder stopped_holder_with_swap four_holders limit_halved
    high_lowered large_file freed_heap freed_heap_with_swap huge_pages offers_under_huge_pages
    relocked_pages room_returns stall_trigger no_limit cache_passes_through stopped_cache
    strict_overcommit unmodified_reader heap_under_huge_pages"

# push_alone KIND MIB
push_alone() {
    start holder "$1"
    ask holder push "$2"
}

regions_pass_through() {
    expect_kill push_alone malloc 1024
    push_alone regions 1024
    expect "lowest RSS, MiB" "$answer" -ge 120
    expect_answer "intact MiB" holder check -ge 120
}

# Of the holder's anonymous memory, all but a little is the kernel's to take.
is_offered() {
    local rollup
    rollup=/proc/$(cat holder.pid)/smaps_rollup
    [ $(($(field "$rollup" Anonymous:) - $(field "$rollup" LazyFree:))) -lt $((24 * 1024)) ]
}

# hold KIND MIB
hold() {
    push_alone "$@"
    [ "$1" = malloc ] || await is_offered
}

# A neighbour takes 130 MiB while the holder is stopped. Sets $swapped.
squeeze() {
    local before
    stop holder
    before=$(swapped_mib)
    start neighbour malloc
    ask neighbour push 130
    swapped=$(($(swapped_mib) - before))
    signal CONT holder
    ask holder rss
}

hold_and_squeeze() {
    hold "$1" 140
    squeeze
}

stopped_holder() {
    expect_kill hold_and_squeeze malloc
    hold_and_squeeze regions
    expect_answer "intact MiB" holder check -gt 0
    expect_answer "neighbour's MiB" neighbour check -eq 130
}

cache_passes_through() {
    expect_kill push_alone malloc 400
    push_alone cache 400
    expect "lowest RSS, MiB" "$answer" -ge 120
    expect_answer "intact MiB" holder check -ge 100
}

stopped_cache() {
    expect_kill hold_and_squeeze malloc
    hold_and_squeeze cache
    expect_answer "intact MiB" holder check -gt 0
    expect_answer "neighbour's MiB" neighbour check -eq 130
}

# expect_no_swap COMMAND CONTROL SUBJECT
expect_no_swap() {
    swap_on
    "$1" "$2"
    expect "control swapped MiB" "$swapped" -ge 40
    clear_stage
    "$1" "$3"
    expect "swapped MiB" "$swapped" -lt 10
}

stopped_holder_with_swap() {
    expect_no_swap hold_and_squeeze malloc regions
    expect_answer "intact MiB" holder check -gt 0
}

# The first has the group to itself, and then has to make room for the others.
share_among_four() {
    local name
    for name in a b c d; do start $name "$1"; done
    ask a push 150
    for _ in 1 2 3; do
        for name in a b c d; do tell $name push 40; done
        for name in a b c d; do hear $name; done
    done
}

four_holders() {
    local name
    expect_kill share_among_four malloc
    share_among_four regions
    for name in a b c d; do expect_answer "$name intact MiB" $name check -ge 15; done
}

halve_limit() {
    hold "$1" 150
    limit 100M
    ask holder push 200
}

limit_halved() {
    expect_kill halve_limit malloc
    limit 200M
    halve_limit regions
    expect "lowest RSS, MiB" "$answer" -ge 60
    expect_answer "limit MiB" holder "mib memory_limit" -eq 100
    expect_answer "intact MiB" holder check -ge 45
}

use_is_under() {
    [ "$(cat "$group/memory.current")" -lt $(($1 * 1024 * 1024)) ]
}

# With offers off and the holder idle, only its thread can bring the group under memory.high.
high_lowered() {
    push_alone malloc 120
    echo 100M >"$group/memory.high"
    ! use_is_under 120 || fail "the control shrank"
    note "control stays over"
    echo max >"$group/memory.high"
    clear_stage

    start holder regions PURGEABLE_OFFER_AFTER=off
    ask holder push 120
    echo 100M >"$group/memory.high"
    await use_is_under 100
    expect_answer "intact MiB" holder check -ge 45
}

# The kernel itself may drop offered pages to make room for a file, so one holder offers none.
large_file() {
    local name
    expect_kill push_alone malloc 500
    mkdir disk
    { mke2fs "$data_disk" >/dev/null && mount -t ext4 "$data_disk" disk; } || fail "no file system"
    truncate -s 500M disk/file
    start offering regions
    start keeping regions PURGEABLE_OFFER_AFTER=off
    for name in offering keeping; do ask $name push 60; done
    expect_answer "MiB read" keeping "read disk/file" -eq 500
    expect "page cache MiB" $(($(field "$group/memory.stat" file) >> 20)) -ge 50
    for name in offering keeping; do
        expect_answer "$name: discards" $name "stat discards" -eq 0
    done
    expect_answer "intact MiB" keeping check -eq 60
    umount disk
}

# Both allocators are set to keep what is freed for good, so that time does not free it for them.
free_and_squeeze() {
    if [ "$1" = shim ]; then
        start holder malloc LD_PRELOAD=/lib/libpurgeable-preload.so PURGEABLE_HEAP_IDLE=off
    else
        start holder malloc MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=1000000000
    fi
    ask holder push 140
    answers holder free -ge 130 || fail "$1 kept only $answer MiB"
    [ "$1" != shim ] || await is_offered
    squeeze
}

freed_heap() {
    expect_kill free_and_squeeze glibc
    free_and_squeeze shim
    ask holder push 40
    expect_answer "reused MiB" holder check -eq 40
}

freed_heap_with_swap() {
    expect_no_swap free_and_squeeze glibc shim
}

huge=/sys/kernel/mm/transparent_hugepage

scans_reach() {
    [ "$(cat $huge/khugepaged/full_scans)" -ge "$1" ]
}

# Has khugepaged go over every process from start to end.
collapse() {
    [ -d $huge ] || skip "this kernel has no huge pages"
    echo always >$huge/enabled
    echo 65536 >$huge/khugepaged/pages_to_scan
    echo 10 >$huge/khugepaged/alloc_sleep_millisecs
    echo 10 >$huge/khugepaged/scan_sleep_millisecs
    await scans_reach $(($(cat $huge/khugepaged/full_scans) + 3))
    echo 8 >$huge/khugepaged/pages_to_scan
    echo 10000 >$huge/khugepaged/scan_sleep_millisecs
}

huge_pages() {
    local control thinned
    start control malloc
    start holder regions PURGEABLE_OFFER_AFTER=off
    ask control push 64
    ask control thin
    control=$answer
    ask holder push 64
    ask holder thin
    thinned=$answer
    collapse
    ask control rss
    expect "control regrew MiB" $((answer - control)) -ge 24
    ask holder rss
    expect "regrew MiB" $((answer - thinned)) -le 4
    expect_answer "intact MiB" holder check -eq 16
}

heap_under_huge_pages() {
    [ -d $huge ] || skip "this kernel has no huge pages"
    echo always >$huge/enabled
    local words
    for words in "MALLOC_CONF=narenas:32 /unmodified threads_take_no_huge_pages" \
        "/unmodified only_blocks_that_waste_little_get_huge_pages" \
        "PURGEABLE_HEAP_HUGE_PAGES=on /unmodified small_blocks_get_huge_pages"; do
        # shellcheck disable=SC2086 # They are words of a command.
        env LD_PRELOAD=/lib/libpurgeable-preload.so $words >/dev/null || fail "${words##* }"
    done
}

# Adopted buffers lie in the program's own huge pages, where khugepaged fills holes with zeros.
# It also undoes an offer of them, so none is made until it has been by.
offers_under_huge_pages() {
    local kind
    for kind in regions adopted; do
        start holder $kind PURGEABLE_SYSTEM_PRESSURE=off PURGEABLE_RSS_THRESHOLD=off \
            PURGEABLE_OFFER_AFTER=off
        ask holder push 100
        collapse
        ask holder offer
        limit 60M
        limit 200M
        # The kernel may take more than it needs, even all, so some offers come after the squeeze.
        ask holder push 10
        ask holder offer
        collapse
        expect_answer "$kind intact MiB" holder check -ge 10
        expect_answer "regions lost to the kernel" holder "stat kernel_discards" -ge 160
        clear_stage
    done
}

relock_and_push() {
    hold regions 120
    answers holder lock -eq 120 || fail "only $answer MiB could be locked"
    start neighbour "$1"
    [ "$1" = malloc ] || expect_answer "available MiB" neighbour "mib available_bytes" -le 80
    ask neighbour push 200
}

relocked_pages() {
    expect_kill relock_and_push malloc
    relock_and_push regions
    expect_answer "intact MiB" holder check -eq 120
}

push_beside_neighbour() {
    start neighbour malloc
    ask neighbour push 120
    push_alone "$1" 150
}

room_returns() {
    expect_kill push_beside_neighbour malloc
    push_beside_neighbour regions
    expect_answer "RSS beside a neighbour, MiB" holder rss -le 80
    signal KILL neighbour
    listen neighbour
    ask holder push 200
    expect_answer "intact MiB afterwards" holder check -ge 120
}

# Going over memory.high with no swap stalls a process for as long as it stays there.
stall_trigger() {
    local name watch=MEMORY_PRESSURE_WATCH=$group/memory.pressure
    [ -e /proc/pressure/memory ] || skip "this kernel has no PSI"
    start own regions
    start written regions "$watch" \
        MEMORY_PRESSURE_WRITE="$(printf 'some 100000 2000000\0' | base64)"
    start unwritten regions "$watch"
    start deaf regions MEMORY_PRESSURE_WATCH=/dev/null
    for name in own written unwritten deaf; do
        ask $name push 1
        answers $name "stat reclaims_event" -eq 0 || fail "$name heard of a stall too soon"
    done
    start staller malloc
    echo 40M >"$group/memory.high"
    tell staller push 150
    for name in own written unwritten; do
        await answers $name "stat reclaims_event" -gt 0
        note "$name events: $answer"
    done
    echo max >"$group/memory.high"
    expect_answer "/dev/null events" deaf "stat reclaims_event" -eq 0
}

no_limit() {
    limit max
    expect_kill push_alone malloc 700
    push_alone regions 700
    expect "lowest RSS, MiB" "$answer" -ge $(($(field /proc/meminfo MemTotal:) / 1024 / 2))
    expect_answer "threshold_source" holder "stat threshold_source" -eq 4
    expect_answer "intact MiB" holder check -gt 0
}

push_without_main() {
    start holder "$1"
    ask holder end-main
    ask holder push 300
}

limit_outlives_main() {
    expect_kill push_without_main malloc
    push_without_main regions
    expect_answer "limit MiB" holder "mib memory_limit" -eq 200
    expect_answer "intact MiB" holder check -ge 120
}

# jemalloc then commits memory by mapping it anew, which forgets that huge pages were refused.
strict_overcommit() {
    trap 'echo 0 >/proc/sys/vm/overcommit_memory' EXIT
    echo 2 >/proc/sys/vm/overcommit_memory
    echo 90 >/proc/sys/vm/overcommit_ratio
    start holder regions PURGEABLE_OFFER_AFTER=off LD_PRELOAD=/lib/libpurgeable-preload.so
    start heap malloc LD_PRELOAD=/lib/libpurgeable-preload.so PURGEABLE_HEAP_IDLE=100ms
    ask holder push 64
    expect "MiB that refuse huge pages" "$(awk '$1 == "Rss:" { size = $2 }
        $1 == "VmFlags:" && / nh/ { sum += size } END { print int(sum / 1024) }' \
        "/proc/$(cat holder.pid)/smaps")" -ge 64
    ask heap push 64
    ask heap free
    await answers heap rss -le 24
    ask heap push 64
    expect_answer "intact MiB of the heap" heap check -eq 64
}

# read_blocks drop|keep VARIABLE=VALUE
read_blocks() {
    (echo 0 >"$group/cgroup.procs" && exec env PURGEABLE_STATS=on "$2" /reader "$1") 2>log
}

# The data is 160 MiB, and the library is all that the reader is given.
unmodified_reader() {
    limit 80M
    expect_kill read_blocks keep LD_PRELOAD=
    local before
    before=$(kills)
    read_blocks drop LD_PRELOAD=/lib/libpurgeable-decompress.so || fail "it ended with $?"
    expect kills $(($(kills) - before)) -eq 0
    expect "hits of 1920 reads" "$(sed -n 's/.*decompressions_saved=\([0-9]*\).*/\1/p' log)" -ge 300
    expect "MiB given back" $(($(sed -n 's/.* discarded_bytes=\([0-9]*\).*/\1/p' log) >> 20)) -gt 0
}
