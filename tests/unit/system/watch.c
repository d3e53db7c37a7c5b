/* $MEMORY_PRESSURE_WATCH and $MEMORY_PRESSURE_WRITE. A real PSI file needs the guest. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/environment.h"
#include "os/pressure.h"
#include "reclaim/reclaim.h"
#include "unit/system/fixture.h"
#include "unit/system/stock.h"

FIXTURE_SUITE(pressure_watch);

static const char greeting[] = "some 200000 2000000";
static const char encoded_greeting[] = "c29tZSAyMDAwMDAgMjAwMDAwMAA=";

Test(pressure_watch, base64_gives_any_bytes)
{
    static const struct {
        const char *encoded, *decoded;
        ssize_t length;
    } cases[] = {
        {"", "", 0},
        {"Zg==", "f", 1},
        {"Zm8=", "fo", 2},
        {"Zm9v", "foo", 3},
        {"Zm8", "fo", 2},
        {" Zm\n9v\r\n", "foo", 3},
        {"AAA=", "\0\0", 2},
        {"+/+/", "\373\377\277", 3},
        {encoded_greeting, greeting, 20},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        unsigned char decoded[20];
        cr_assert_eq(pressure_decode(cases[i].encoded, decoded, sizeof decoded), cases[i].length);
        cr_assert_eq(memcmp(decoded, cases[i].decoded, (size_t)cases[i].length), 0);
    }
}

Test(pressure_watch, what_is_not_base64_or_does_not_fit_is_refused)
{
    static const char *const texts[] = {"Z", "Zm9vY", "Zg==Zg==", "Zm-_", "\377AAA", "Zm9vYmE="};
    unsigned char decoded[4];
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        cr_assert_eq(pressure_decode(texts[i], decoded, sizeof decoded), -1, "%s", texts[i]);
}

/* Starts the library with these variables, 16 MiB of regions, and a system that has room. */
static void watch(const char *path, const char *encoded)
{
    char watch_variable[256], write_variable[256];
    snprintf(watch_variable, sizeof watch_variable, "MEMORY_PRESSURE_WATCH=%s", path);
    snprintf(write_variable, sizeof write_variable, "MEMORY_PRESSURE_WRITE=%s", encoded);
    environment_load((char *[]){watch_variable, write_variable, NULL});
    fixture_meminfo(100000, 100000);
    fixture_process("0::/app\n", V2_MOUNT);
    fixture_v2_group(V2_ROOT "/app", UNLIMITED, 0, 0);
    gauge_set_root(fixture_root());
    configure("offer_after", "1h");
    capture_log();
    configure("log", "info");
    stock_add(16 * MIB);
}

static void assert_request_takes_a_quarter(int descriptor, size_t size)
{
    static const char burst[16384];
    const uint64_t events = statistic("reclaims_event"), left = stock_left();
    cr_assert_eq(write(descriptor, burst, size), (ssize_t)size);
    cr_assert(EVENTUALLY(statistic("reclaims_event") > events));
    /* This waits for the thread, so that a second event would be seen. */
    sleep_for(20 * MILLISECOND);
    cr_assert_eq(statistic("reclaims_event"), events + 1);
    cr_assert_eq(stock_left(), left / 4 * 3);
}

static int listen_at(const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    const int server = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
    cr_assert_eq(bind(server, (struct sockaddr *)&address, sizeof address), 0);
    cr_assert_eq(listen(server, 4), 0);
    return server;
}

static int accept_greeted(int server)
{
    char heard[64];
    int peer;
    cr_assert(EVENTUALLY((peer = accept(server, NULL, NULL)) >= 0));
    cr_assert_eq(read(peer, heard, sizeof heard), sizeof greeting);
    cr_assert_eq(memcmp(heard, greeting, sizeof greeting), 0);
    return peer;
}

Test(pressure_watch, a_socket_is_greeted_and_obeyed_and_may_go_away)
{
    const int server = listen_at(fixture_path("/socket"));
    watch(fixture_path("/socket"), encoded_greeting);
    const int peer = accept_greeted(server);
    assert_request_takes_a_quarter(peer, 1);
    assert_request_takes_a_quarter(peer, 1);
    close(peer);
    cr_assert(EVENTUALLY(strstr(take_log(), "has gone")));
    cr_assert_eq(statistic("reclaims_event"), 2);
    assert_stock_lost(7 * MIB / STOCK_SIZE);
}

Test(pressure_watch, a_fifo_is_obeyed_once_for_a_burst_and_outlives_its_writers)
{
    cr_assert_eq(mkfifo(fixture_path("/fifo"), 0600), 0);
    watch(fixture_path("/fifo"), "");
    for (size_t size = 16384; size > 0; size /= 10000) {
        const int writer = open(fixture_path("/fifo"), O_WRONLY);
        assert_request_takes_a_quarter(writer, size);
        close(writer);
    }
}

Test(pressure_watch, a_fifo_does_not_hand_the_greeting_back_as_a_request)
{
    cr_assert_eq(mkfifo(fixture_path("/fifo"), 0600), 0);
    struct pollfd fifo = pressure_open(fixture_path("/fifo"), encoded_greeting);
    cr_assert_geq(fifo.fd, 0);
    cr_assert_eq(poll(&fifo, 1, 0), 0);
}

Test(pressure_watch, a_file_is_greeted_and_being_readable_is_no_event)
{
    char written[64];
    fixture_write("", "memory.pressure", "%s", "");
    watch(fixture_path("/memory.pressure"), encoded_greeting);
    const int file = open(fixture_path("/memory.pressure"), O_RDONLY);
    cr_assert(EVENTUALLY(pread(file, written, sizeof written, 0) == sizeof greeting));
    cr_assert_eq(memcmp(written, greeting, sizeof greeting), 0);
    configure("background", "off");
    cr_assert_eq(statistic("reclaims_event"), 0);
    cr_assert_str_empty(take_log());
}

Test(pressure_watch, a_stall_offers_everything_and_discards_nothing)
{
    watch("/dev/null", "");
    reclaim_on_event(false);
    cr_assert_eq(statistic("offered_bytes"), 16 * MIB);
    cr_assert_eq(statistic("reclaims_event"), 1);
    assert_stock_lost(0);
}

Test(pressure_watch, dev_null_turns_events_off_and_leaves_limits_on)
{
    watch("/dev/null", encoded_greeting);
    fixture_v2_group(V2_ROOT "/app", 20000, 20000, 0);
    cr_assert(EVENTUALLY(stock_left() == 0));
    configure("background", "off");
    cr_assert_null(strstr(take_log(), "MEMORY_PRESSURE_WATCH"));
    cr_assert_eq(statistic("reclaims_event"), 0);
}

Test(pressure_watch, system_pressure_off_hangs_up_and_on_calls_again)
{
    char byte;
    const int server = listen_at(fixture_path("/socket"));
    watch(fixture_path("/socket"), encoded_greeting);
    const int peer = accept_greeted(server);
    configure("system_pressure", "off");
    cr_assert_eq(read(peer, &byte, 1), 0);
    configure("system_pressure", "on");
    assert_request_takes_a_quarter(accept_greeted(server), 1);
}

Test(pressure_watch, a_path_that_cannot_be_watched_gets_a_line)
{
    watch(fixture_path("/missing"), "");
    cr_assert(EVENTUALLY(strstr(take_log(), "MEMORY_PRESSURE_WATCH: cannot watch")));
    assert_stock_lost(0);
}

Test(pressure_watch, bad_paths_and_greetings_are_refused)
{
    fixture_write("", "file", "%s", "");
    assert_fails(pressure_open("file", "").fd < 0, EINVAL);
    assert_fails(pressure_open(fixture_path("/file"), "!").fd < 0, EINVAL);
    assert_fails(pressure_open(fixture_root(), "").fd < 0, EBADF);
    close(listen_at(fixture_path("/socket")));
    assert_fails(pressure_open(fixture_path("/socket"), "").fd < 0, ECONNREFUSED);
}
