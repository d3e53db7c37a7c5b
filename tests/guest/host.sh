# shellcheck shell=bash
# What the suites that boot a guest share, on the host's side. Source it after scripts/lib.sh.
# shellcheck disable=SC2154 # scripts/lib.sh sets $root and $build.

cannot_run() {
    say "Skipped: $*"
    echo "0 passed, 0 failed, 1 skipped"
    exit 77
}

# kernel_behind METAPACKAGE [APT_OPTION...] prints the package that holds the kernel itself.
kernel_behind() {
    apt-cache "${@:2}" depends "$1" 2>/dev/null |
        sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p' | grep -m 1 .
}

# pack_initramfs TREE INIT adds what the scenes need from $build, and writes TREE/../initramfs.
pack_initramfs() {
    cp "$2" "$root"/tests/guest/{boot,stage,scenes}.sh "$build/tests/guest/actor" "$1"
    (cd "$1" && find . | cpio --quiet -o -H newc -R 0:0 >../initramfs)
}

# run_guest SECONDS KERNEL KERNEL_ARGUMENTS QEMU [QEMU_ARGUMENT...] boots ./initramfs with no network,
# and prints the console.
run_guest() {
    timeout --foreground --kill-after 5 "$1" "${@:4}" -nodefaults -nic none -display none \
        -serial stdio -no-reboot -kernel "$2" -initrd initramfs \
        -append "loglevel=1 panic=-1 mitigations=off init_on_alloc=0 cryptomgr.notests $3" </dev/null
}

passed=0 failed=0 skipped=0

# tally GUEST passes a console on, and counts its verdicts. Its last line must be END.
tally() {
    local line ended=false
    while IFS=$'\r' read -r line _; do
        case $line in
        PASS*) passed=$((passed + 1)) ;;
        FAIL*) failed=$((failed + 1)) ;;
        SKIP*) skipped=$((skipped + 1)) ;;
        END) ended=true ;;
        esac
        $ended || printf '%s\n' "$line"
    done
    $ended || { echo "FAIL $1: the guest did not finish" && failed=$((failed + 1)); }
}

end_tally() {
    echo "$passed passed, $failed failed, $skipped skipped"
    [ $failed = 0 ] || exit 1
    [ $passed -gt 0 ] || exit 77
}
