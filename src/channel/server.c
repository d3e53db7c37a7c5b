/*
 * The server is a guest of the watcher, so it exists only while that thread runs, and its sockets
 * are in a descriptor table that the program can neither see, close nor pass on to a child. The
 * socket's name is abstract, so it goes with the process, and ends in a random number, so that
 * nobody can take it first. Anyone can connect to such a name: the credentials decide.
 *
 * No call blocks. A client holds one of a few places until it has been answered, has made no
 * progress for a while, or is the one that has waited longest when another needs a place.
 *
 * Only the watcher touches the state here.
 */
#include "channel/server.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/log.h"
#include "channel/answer.h"
#include "channel/peer.h"
#include "heap/meta.h"
#include "os/clock.h"

#define CLIENT_COUNT (GUEST_DESCRIPTORS - 1)
#define LISTENER CLIENT_COUNT
#define BACKLOG 128
#define PATIENCE (2 * SECOND)
#define LISTEN_RETRY_DELAY (60 * SECOND)
#define ACCEPT_RETRY_DELAY (100 * MILLISECOND)

/* Between two looks at memory. Half the places, so that a newcomer is heard before it can lose
 * its own. */
#define ADMISSIONS_AT_ONCE (CLIENT_COUNT / 2)
#define ACCEPTS_AT_ONCE 64

struct client {
    int socket; /* -1: the place is free. */
    uint64_t last_progress;
    char request[REQUEST_BYTES];
    size_t received;
    struct encoder reply; /* Its data is NULL until the request has been carried out. */
    size_t sent;
};

static struct client clients[CLIENT_COUNT];
static int listener;
static uint64_t resting_until; /* After a failure to listen or to accept. */

static void drop(struct client *client)
{
    if (client->socket >= 0)
        close(client->socket);
    meta_free(client->reply.data);
    *client = (struct client){.socket = -1};
}

/* A socket that nothing has been sent on always has room for this. */
static void send_verdict(int socket, enum verdict verdict)
{
    char line[32];
    struct encoder encoder = {.data = line, .size = sizeof line};
    encoder_finish(&encoder, verdict);
    (void)send(socket, line, encoder.length, MSG_NOSIGNAL);
}

static void dismiss(struct client *client, enum verdict verdict)
{
    if (client->socket >= 0 && !client->reply.data)
        send_verdict(client->socket, verdict);
    drop(client);
}

static void send_more(struct client *client)
{
    const ssize_t sent = send(client->socket, client->reply.data + client->sent,
                              client->reply.length - client->sent, MSG_NOSIGNAL);
    if (sent > 0) {
        client->sent += (size_t)sent;
        client->last_progress = clock_now();
    }
    if (client->sent == client->reply.length || (sent < 0 && errno != EAGAIN))
        drop(client);
}

static void answer(struct client *client, size_t length)
{
    struct request request;
    const enum verdict verdict = request_parse(client->request, length, &request);
    if (verdict != VERDICT_OK) {
        dismiss(client, verdict);
        return;
    }
    client->reply = answer_request(&request);
    if (client->reply.data)
        send_more(client);
    else
        dismiss(client, VERDICT_NO_MEMORY);
}

/* Part of a request is no progress, or a client could keep its place by sending it slowly. */
static void receive_more(struct client *client)
{
    const ssize_t got = recv(client->socket, client->request + client->received,
                             sizeof client->request - client->received, 0);
    if (got < 0 && errno == EAGAIN)
        return;
    client->received += got > 0 ? (size_t)got : 0;
    const char *const end = memchr(client->request, '\n', client->received);
    if (end)
        answer(client, (size_t)(end - client->request));
    else if (got <= 0 || client->received == sizeof client->request)
        dismiss(client, VERDICT_BAD_REQUEST);
}

/* A process that its own user may not trace is not that user's to steer either. */
static bool is_welcome(int socket)
{
    const struct peer peer = peer_of(socket);
    return peer.is_root ||
           (peer.is_same_user && !getauxval(AT_SECURE) && prctl(PR_GET_DUMPABLE) == 1);
}

static void admit(int socket)
{
    /* A free place has never made progress, so it is the first choice. */
    struct client *stalest = clients;
    for (struct client *client = clients; client < clients + CLIENT_COUNT; client++) {
        if (client->last_progress < stalest->last_progress)
            stalest = client;
    }
    dismiss(stalest, VERDICT_BUSY);
    stalest->socket = socket;
    stalest->last_progress = clock_now();
}

static void accept_some(void)
{
    unsigned admitted = 0;
    for (unsigned i = 0; i < ACCEPTS_AT_ONCE && admitted < ADMISSIONS_AT_ONCE; i++) {
        const int socket = accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);
        if (socket < 0) {
            /* Without a descriptor to spare, the listener stays ready and the watcher would spin.
             */
            if (errno != EAGAIN)
                resting_until = clock_now() + ACCEPT_RETRY_DELAY;
            return;
        }
        if (is_welcome(socket)) {
            admit(socket);
            admitted++;
        } else {
            send_verdict(socket, VERDICT_DENIED);
            close(socket);
        }
    }
}

/*
 * Closing a connection closes the descriptors that were sent over it, and some take long to close.
 * Linux 6.16 can refuse them. Its number for the option is the same on the architectures below.
 */
static void refuse_descriptors(void)
{
#if defined(__x86_64__) || defined(__aarch64__) || defined(__powerpc__) || defined(__riscv)
    const int pass_rights = 83, no = 0;
    (void)setsockopt(listener, SOL_SOCKET, pass_rights, &no, sizeof no);
#endif
}

static bool bind_listener(void)
{
    uint64_t secret;
    if (getrandom(&secret, sizeof secret, GRND_NONBLOCK) != sizeof secret)
        secret = clock_now();
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const int length = snprintf(address.sun_path + 1, sizeof address.sun_path - 1,
                                CHANNEL_PREFIX "%d/%016" PRIx64, (int)getpid(), secret);
    const size_t size = offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)length;
    return bind(listener, (struct sockaddr *)&address, (socklen_t)size) == 0;
}

static void close_all(void)
{
    for (size_t i = 0; i < CLIENT_COUNT; i++)
        drop(&clients[i]);
    if (listener >= 0)
        close(listener);
    listener = -1;
}

static void open_listener(void)
{
    listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (listener >= 0) {
        refuse_descriptors();
        if (bind_listener() && listen(listener, BACKLOG) == 0)
            return;
    }
    log_line(LOG_INFO, "cannot open a socket (%s): the purgeable command cannot reach this process",
             strerrordesc_np(errno));
    close_all();
    resting_until = clock_now() + LISTEN_RETRY_DELAY;
}

static void forget_all(void)
{
    for (size_t i = 0; i < CLIENT_COUNT; i++)
        clients[i] = (struct client){.socket = -1};
    listener = -1;
    resting_until = 0;
}

static void prepare(struct pollfd descriptors[GUEST_DESCRIPTORS])
{
    const bool resting = resting_until > 0 && clock_now() < resting_until;
    if (!setting_is_on(SETTING_CONTROL))
        close_all();
    else if (listener < 0 && !resting)
        open_listener();

    descriptors[LISTENER] = (struct pollfd){.fd = resting ? -1 : listener, .events = POLLIN};
    for (size_t i = 0; i < CLIENT_COUNT; i++)
        descriptors[i] = (struct pollfd){.fd = clients[i].socket,
                                         .events = clients[i].reply.data ? POLLOUT : POLLIN};
}

static void attend(struct client *client, int events)
{
    /* A client that has given up has told its user that the request failed. */
    if (events & (POLLHUP | POLLERR))
        drop(client);
    else if (events & POLLOUT)
        send_more(client);
    else if (events & POLLIN)
        receive_more(client);
    else if (clock_now() - client->last_progress > PATIENCE)
        dismiss(client, VERDICT_BUSY);
}

static void serve(const struct pollfd descriptors[GUEST_DESCRIPTORS])
{
    for (size_t i = 0; i < CLIENT_COUNT && setting_is_on(SETTING_CONTROL); i++) {
        if (clients[i].socket >= 0)
            attend(&clients[i], descriptors[i].revents);
    }
    if (descriptors[LISTENER].revents)
        accept_some();
}

const struct watcher_guest channel_server = {
    .begin = forget_all, .prepare = prepare, .serve = serve, .end = close_all};
