# shellcheck shell=bash
# Debian's packages for another architecture. They come from this machine's sources, through an apt
# with lists of its own, so that nothing is installed and dpkg learns of no new architecture.

# fetch_system DIRECTORY ARCHITECTURE KERNEL PACKAGE... unpacks the packages and all that they depend
# on into DIRECTORY, and the image of that kernel as DIRECTORY/vmlinux.
fetch_system() (
    local target=$1 architecture=$2 kernel archive
    [ "$(cat "$target/fetched" 2>/dev/null)" != "${*:2}" ] || exit 0
    say "Fetching Debian's packages for $architecture"
    rm -rf "$target"
    mkdir -p "$target"/apt/{lists,archives}/partial
    cd "$target" || exit
    touch apt/status
    # The machine's hooks would act on its own lists.
    cat >apt/config <<END
APT::Architecture "$architecture";
#clear APT::Architectures;
#clear APT::Update;
Acquire::Languages "none";
Dir::State "$target/apt";
Dir::State::status "$target/apt/status";
Dir::Cache "$target/apt";
Dir::Cache::pkgcache "pkgcache.bin";
END
    local apt=(quietly timeout 600 apt-get -c apt/config)
    # A source that lacks this architecture fails the update, so only the download decides.
    "${apt[@]}" update || true
    kernel=$(kernel_behind "$3" -c apt/config) &&
        "${apt[@]}" install -y --download-only --no-install-recommends "${@:4}" &&
        "${apt[@]}" download "$kernel" || exit
    for archive in apt/archives/*.deb; do dpkg-deb -x "$archive" . || exit; done
    # tar stops at the image, which comes before the modules.
    tar -xO --occurrence --wildcards './boot/vmlinu*' >vmlinux \
        < <(dpkg-deb --fsys-tarfile "$kernel"_*.deb 2>/dev/null) || exit
    rm -rf apt "$kernel"_*.deb
    printf '%s\n' "${*:2}" >fetched
)
