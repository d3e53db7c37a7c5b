/*
 * A socket's name only says where to try, since anyone can make one like it. Nothing is sent until
 * the kernel has confirmed that the listener is the process that was asked for.
 */
#include "tool/client.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "channel/peer.h"
#include "os/clock.h"
#include "os/file.h"
#include "os/numbers.h"
#include "tool/command.h"

#define PATIENCE (5 * SECOND)
#define TRIM_PATIENCE (60 * SECOND)
#define RETRY_DELAY (10 * MILLISECOND)
/* A watcher that has just started needs a moment to listen. */
#define LISTEN_PATIENCE (100 * MILLISECOND)
/* Room for a million caches. */
#define LONGEST_REPLY GIB
/* In /proc/net/unix. Each connection to a listener has a line with the same name, without these. */
#define LISTENING_FLAGS " 00010000 "

struct search {
    const struct target *target;
    char prefix[48];
    int connection;
    bool may_be_elsewhere; /* Its network namespace is not the caller's to see. */
    enum outcome outcome;
};

static void try_socket(char *line, void *context)
{
    struct search *const search = context;
    const char *const marker = strstr(line, search->prefix);
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (!marker || !strstr(line, LISTENING_FLAGS) || search->connection >= 0)
        return;
    const char *const name = marker + strlen(" @");
    const size_t length = strlen(name);
    if (length >= sizeof address.sun_path)
        return;
    memcpy(address.sun_path + 1, name, length);

    const int connection = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (connection < 0)
        return;
    const size_t size = offsetof(struct sockaddr_un, sun_path) + 1 + length;
    if (connect(connection, (struct sockaddr *)&address, (socklen_t)size) == 0) {
        const struct peer peer = peer_of(connection);
        if (peer.pid == search->target->pid) {
            if (peer.is_same_user || peer.is_root || geteuid() == 0) {
                search->connection = connection;
                return;
            }
            search->outcome = OUTCOME_DENIED;
        }
    } else if (errno == EAGAIN) {
        search->outcome = OUTCOME_BUSY;
    } else if (errno == ECONNREFUSED && search->may_be_elsewhere) {
        search->outcome = OUTCOME_ELSEWHERE;
    }
    close(connection);
}

/* Abstract names belong to a network namespace. The command has no use for its own. */
static bool join_network(struct search *search)
{
    char path[64];
    struct stat ours, theirs;
    target_path(search->target, "ns/net", path, sizeof path);
    if (stat(path, &theirs) != 0) {
        search->may_be_elsewhere = errno == EACCES;
        return true;
    }
    if (stat("/proc/self/ns/net", &ours) != 0 || ours.st_ino == theirs.st_ino)
        return true;
    const int namespace = open(path, O_RDONLY | O_CLOEXEC);
    if (namespace < 0)
        return false;
    const bool joined = setns(namespace, CLONE_NEWNET) == 0;
    close(namespace);
    return joined;
}

static struct search find_listener(const struct target *target)
{
    struct search search = {.target = target, .connection = -1, .outcome = OUTCOME_CLOSED};
    if (!join_network(&search)) {
        search.outcome = OUTCOME_ELSEWHERE;
        return search;
    }
    char path[64], lines[16384];
    (void)snprintf(search.prefix, sizeof search.prefix, " @" CHANNEL_PREFIX "%d/",
                   (int)target->inner_pid);
    target_path(target, "net/unix", path, sizeof path);
    (void)file_each_line(path, lines, sizeof lines, try_socket, &search);
    return search;
}

/* Copies what arrives until the other end closes, and returns false if time runs out first. */
static bool receive_all(int connection, uint64_t deadline, FILE *into)
{
    for (size_t total = 0; total < LONGEST_REPLY;) {
        const uint64_t left = saturating_sub(deadline, clock_now());
        const struct timespec timeout = clock_timespec(left);
        if (left == 0 || ppoll(&(struct pollfd){connection, POLLIN, 0}, 1, &timeout, NULL) == 0)
            return false;
        char chunk[65536];
        const ssize_t got = recv(connection, chunk, sizeof chunk, 0);
        if (got > 0)
            total += fwrite(chunk, 1, (size_t)got, into);
        else if (got == 0 || errno != EAGAIN)
            break;
    }
    return true;
}

static enum outcome outcome_of(enum verdict verdict)
{
    switch (verdict) {
    case VERDICT_OK:
        return OUTCOME_ANSWERED;
    case VERDICT_DENIED:
        return OUTCOME_DENIED;
    case VERDICT_BUSY:
        return OUTCOME_BUSY;
    default:
        return OUTCOME_REFUSED;
    }
}

static enum outcome exchange(int connection, const struct request *request, uint64_t deadline,
                             struct reply *reply)
{
    char line[2 * REQUEST_BYTES];
    const int size = request_format(request, line, sizeof line);
    /* If this fails, the process has hung up, and its reply says why. */
    (void)send(connection, line, (size_t)size, MSG_NOSIGNAL);

    char *text;
    size_t length;
    FILE *const stream = checked(open_memstream(&text, &length));
    const bool ended = receive_all(connection, deadline, stream);
    fclose(stream);
    enum outcome outcome = OUTCOME_SILENT;
    if (ended)
        outcome = reply_parse(checked(text), length, reply) ? outcome_of(reply->verdict)
                                                            : OUTCOME_GARBLED;
    free(text);
    return outcome;
}

static enum outcome ask_once(pid_t pid, const struct request *request, uint64_t deadline,
                             struct answer *answer)
{
    static const enum outcome without_watcher[] = {[LIBRARY_ABSENT] = OUTCOME_NO_LIBRARY,
                                                   [LIBRARY_LOADED] = OUTCOME_NOT_STARTED,
                                                   [LIBRARY_WITH_DECOMPRESSION] =
                                                       OUTCOME_NOT_STARTED,
                                                   [LIBRARY_WITH_SHIM] = OUTCOME_NOT_STARTED,
                                                   [LIBRARY_UNKNOWN] = OUTCOME_DENIED};
    struct target *const target = &answer->target;
    for (unsigned attempt = 0;; attempt++) {
        if (!target_read(pid, target))
            return OUTCOME_GONE;
        if (target->has_watcher)
            break;
        answer->library_use = target_library_use(target);
        if (!target_thread_has_ended(target) || attempt == TARGET_ATTEMPTS)
            return without_watcher[answer->library_use];
    }
    if (target->is_stopped)
        return OUTCOME_STOPPED;
    const struct search search = find_listener(target);
    if (search.connection < 0)
        return search.outcome;
    const enum outcome outcome = exchange(search.connection, request, deadline, &answer->reply);
    close(search.connection);
    return outcome;
}

static void pause_a_little(void)
{
    const struct timespec pause = clock_timespec(RETRY_DELAY);
    nanosleep(&pause, NULL);
}

/* A connection closes a moment before its process is seen to have ended. */
static bool ends_soon(pid_t pid)
{
    struct target target;
    for (const uint64_t deadline = clock_now() + LISTEN_PATIENCE;
         target_read(pid, &target) && target.rss > 0; pause_a_little()) {
        if (clock_now() >= deadline)
            return false;
    }
    return true;
}

bool client_ask(pid_t pid, const struct request *request, struct answer *answer)
{
    const uint64_t start = clock_now();
    const uint64_t deadline = start + (request->kind == REQUEST_TRIM ? TRIM_PATIENCE : PATIENCE);
    *answer = (struct answer){.library_use = LIBRARY_UNKNOWN};
    for (;;) {
        const enum outcome outcome = answer->outcome = ask_once(pid, request, deadline, answer);
        /* A reply is cut short if the process ends, or needs the place. A stat can be repeated. */
        const bool passing = outcome == OUTCOME_CLOSED ||
                             (outcome == OUTCOME_GARBLED && request->kind == REQUEST_STAT);
        const uint64_t give_up = outcome == OUTCOME_BUSY ? deadline
                                 : passing               ? start + LISTEN_PATIENCE
                                                         : start;
        if (outcome == OUTCOME_GARBLED && !passing && ends_soon(pid))
            answer->outcome = OUTCOME_GONE;
        if (clock_now() >= give_up)
            return outcome == OUTCOME_ANSWERED;
        reply_free(&answer->reply);
        pause_a_little();
    }
}
