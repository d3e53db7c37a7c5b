# shellcheck shell=bash
# What the scripts and test suites share: packages and build trees. Source it.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

# The one that Debian's python3-* packages are for, whatever is first on the PATH.
# shellcheck disable=SC2034 # The scripts use it.
system_python=$([ -d /usr/share/dpkg ] && echo /usr/bin/python3 || echo python3)

# The decompression cache is tested against these.
# shellcheck disable=SC2034
codec_packages=(libdeflate-dev libzstd-dev liblzma-dev)

say() {
    printf '== %s\n' "$*" >&2
}

die() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        die "this needs root, and there is no sudo: $*"
    fi
}

# Runs a command, and shows its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) && return
    printf '%s\n' "$output" >&2
    return 1
}

have_apt() {
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null
}

# A broken source that has nothing to do with us fails the update, so only the install decides.
refresh_package_lists() {
    quietly as_root apt-get update || true
}

# Installs those of the Debian packages that are missing. Elsewhere it lists them and goes on.
need_packages() {
    if ! have_apt; then
        say "Not Debian. This needs the equivalents of: $*"
        return
    fi
    local package missing=()
    for package; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "Installing the missing Debian packages: ${missing[*]}"
    refresh_package_lists
    quietly as_root env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 \
        install -y --no-install-recommends "${missing[@]}" || die "cannot install ${missing[*]}"
}

# Unpacks a Debian package under build/packages and prints where. This is for packages whose
# installation would start a service or change how the machine boots.
unpack_package() {
    local target=$root/build/packages/$1 scratch
    if [ ! -d "$target" ]; then
        have_apt || return 1
        say "Unpacking the Debian package $1"
        mkdir -p "$root/build/packages"
        scratch=$(mktemp -d "$target.XXXXXX")
        (
            cd "$scratch" || exit
            apt-get download "$1" >/dev/null 2>&1 ||
                { refresh_package_lists && quietly apt-get download "$1"; } || exit
            dpkg-deb -x ./*.deb files && mv files "$target"
        )
        rm -rf "$scratch"
    fi
    [ -d "$target" ] && printf '%s\n' "$target"
}

need_build_packages() {
    need_packages gcc g++ libc6-dev make autoconf automake libtool pkg-config libjemalloc-dev \
        libxxhash-dev zlib1g-dev "$@"
}

generate_configure() {
    if [ ! -x "$root/configure" ] || [ ! -f "$root/Makefile.in" ]; then
        say "Generating configure"
        quietly autoreconf --install "$root" || die "autoreconf failed"
    fi
}

# configure_tree NAME [ARGUMENT...] configures build/NAME, and sets $build to it. It does so again
# if the arguments, or the optional libraries on this machine, have changed. Under the coverage
# suite, the default tree is one with gcov.
configure_tree() {
    if [ "$1" = default ] && [ -n "${WITH_COVERAGE-}" ]; then
        # Counters in the tests' own code would take most of the time.
        set -- coverage LDFLAGS=--coverage CPPFLAGS=-DNDEBUG \
            CFLAGS="-O0 -g --coverage -fprofile-update=atomic -fprofile-exclude-files=^[./]*tests/"
    fi
    build=$root/build/$1
    shift
    generate_configure
    local wanted
    wanted="$* $(pkg-config --modversion criterion 2>/dev/null || true)"
    if [ ! -f "$build/Makefile" ] || [ "$(cat "$build/configured" 2>/dev/null)" != "$wanted" ]; then
        say "Configuring ${build#"$root"/}"
        rm -rf "$build"
        mkdir -p "$build"
        (cd "$build" && quietly ../../configure "$@") || die "configure failed"
        printf '%s\n' "$wanted" >"$build/configured"
    fi
}

# Makes the targets in $build.
make_tree() {
    say "Building ${build#"$root"/}"
    quietly make -C "$build" -j "$(nproc)" "$@" || die "the build failed"
}

need_python_packages() {
    need_build_packages python3-dev python3-setuptools "$@"
}

need_cpython_tests() {
    have_apt || return 0
    need_packages python3
    need_packages "libpython$("$system_python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')-testsuite"
}

# Builds the Python package under build/python, and puts that on PYTHONPATH.
make_python() {
    local tree=$root/build/python
    say "Building ${tree#"$root"/}"
    (cd "$root/src/python" && quietly "$system_python" -B setup.py build --build-base "$tree" \
        --build-lib "$tree/lib") || die "the build failed"
    export PYTHONPATH=$tree/lib
}

# Settings in the caller's environment would change what is tested or measured.
clear_settings() {
    unset "${!PURGEABLE_@}" MALLOC_CONF LD_PRELOAD MEMORY_PRESSURE_WATCH MEMORY_PRESSURE_WRITE SHIM
    export PYTHONDONTWRITEBYTECODE=1
}

# Criterion counts a skipped test as passing in its summary, so the skips are shown as well.
run_criterion() {
    "$@" --verbose 2>&1 | grep -vE '^\[(RUN |PASS)\]|^\[====\] Running|^\[----\] Criterion v|Test is disabled$'
}

# side_by_side SUITE [-j JOBS] [-k WORD]... runs the unittest tests in tests/SUITE on $build.
side_by_side() {
    BUILD_DIR=$build PYTHONPATH=$root/tests/support:$root/tests/preload "$system_python" \
        -m side_by_side "$root/tests/$1" "${@:2}"
}

checks_passed=0 checks_failed=0

# check NAME COMMAND... runs one test of a shell suite, and shows its output if it fails.
check() {
    if quietly "${@:2}"; then
        checks_passed=$((checks_passed + 1))
        echo "ok    $1"
    else
        checks_failed=$((checks_failed + 1))
        echo "FAIL  $1"
    fi
}

end_checks() {
    echo "$checks_passed passed, $checks_failed failed"
    [ $checks_failed = 0 ]
}

# The tree that the sanitizer and fuzz suites share.
configure_asan_tree() {
    need_build_packages libcriterion-dev clang libclang-rt-dev
    configure_tree asan CC=clang \
        CFLAGS="-O1 -g -fsanitize=address,undefined,fuzzer-no-link -fno-sanitize-recover=all"
}
