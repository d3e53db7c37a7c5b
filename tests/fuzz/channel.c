/* The request that a process reads, and the reply that the command reads and prints. */
#include <stdio.h>
#include <string.h>

#include "channel/reply.h"
#include "fuzz/fuzz.h"
#include "tool/text.h"

static void read_request(const char *text, size_t size)
{
    struct request first, second;
    char line[2 * REQUEST_BYTES];
    if (request_parse(text, size, &first) != VERDICT_OK)
        return;
    REQUIRE(first.kind != REQUEST_SET || first.setting != SETTING_LOG_FILE);
    const size_t length = (size_t)request_format(&first, line, sizeof line);
    REQUIRE(length < sizeof line && request_parse(line, length - 1, &second) == VERDICT_OK);
    REQUIRE(first.kind == second.kind);
}

/* Any name must come through the channel as it was, and be printed as one line of text. */
static void send_name(const char *name)
{
    static char buffer[65536];
    struct encoder encoder = {buffer, sizeof buffer, 0};
    struct reply reply;
    encoder_line(&encoder, "cache");
    encoder_number(&encoder, 1);
    encoder_text(&encoder, name);
    encoder_finish(&encoder, VERDICT_OK);
    REQUIRE(encoder.length <= encoder.size && reply_parse(buffer, encoder.length, &reply));
    REQUIRE(reply.cache_count == 1 && strcmp(reply.caches[0].name, name) == 0);
    reply_free(&reply);

    for (enum quoting quoting = QUOTING_MESSAGE; quoting <= QUOTING_PROMETHEUS; quoting++) {
        FILE *const out = fmemopen(buffer, sizeof buffer, "w");
        REQUIRE(out);
        buffer[0] = '\0';
        text_print(out, name, quoting);
        REQUIRE(fclose(out) == 0 && !strpbrk(buffer, "\n\r\033"));
    }
}

void fuzz_channel(char *text, size_t size)
{
    struct reply reply;
    read_request(text, size);
    if (reply_parse(text, size, &reply))
        reply_free(&reply);
    send_name(text);
}
