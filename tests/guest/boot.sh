# shellcheck shell=dash
# What a guest's first process starts from: commands, file systems, and the playing of a scene.
# shellcheck disable=SC2154 # init sets $version and $swap_disk.
/bin/busybox --install -s /bin
export PATH=/bin LD_LIBRARY_PATH=/lib
mkdir -p /proc /sys /dev /tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
# shellcheck source=tests/guest/stage.sh
. /stage.sh
# shellcheck source=tests/guest/scenes.sh
. /scenes.sh

mount_cgroup2() {
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    echo +memory >/sys/fs/cgroup/cgroup.subtree_control
}

# play SCENE reports it on a line of the console.
play() {
    local began status verdict
    began=$(date +%s)
    group=/sys/fs/cgroup/$1
    mkdir "$group" "/tmp/$1"
    cd "/tmp/$1" || return
    touch notes keepers
    (limit 200M && "$1")
    status=$?
    case $status in 0) verdict=PASS ;; 77) verdict=SKIP ;; *) verdict=FAIL ;; esac
    echo "$verdict v$version $1: $(cat notes verdict 2>/dev/null) ($(($(date +%s) - began)) s)"
    (clear_stage)
    xargs -r kill <keepers
    swapoff "$swap_disk" 2>/dev/null
    # An exiting thread may keep the group busy. No other scene has its name, so it can stay.
    rmdir "$group" 2>/dev/null
}
