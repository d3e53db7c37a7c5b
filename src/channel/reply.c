#include "channel/reply.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

/* Decodes TEXT in place. A missing word is empty. */
static const char *decode(char *text)
{
    if (!text)
        return "";
    char *to = text;
    for (const char *from = text; *from; from++) {
        if (*from == '%' && isxdigit((unsigned char)from[1]) && isxdigit((unsigned char)from[2])) {
            *to++ = (char)strtol((const char[]){from[1], from[2], '\0'}, NULL, 16);
            from += 2;
        } else {
            *to++ = *from;
        }
    }
    *to = '\0';
    return text;
}

static void clear_values(uint64_t *values, size_t count)
{
    for (size_t i = 0; i < count; i++)
        values[i] = NO_VALUE;
}

static bool add_cache(struct reply *reply, const char *serial, char *name)
{
    /* The array doubles whenever the count reaches a power of two. */
    const size_t count = reply->cache_count;
    if ((count & (count - 1)) == 0) {
        void *const grown = reallocarray(reply->caches, 2 * count + 1, sizeof *reply->caches);
        if (!grown)
            return false;
        reply->caches = grown;
    }
    struct reply_cache *const cache = &reply->caches[reply->cache_count++];
    cache->name = decode(name);
    clear_values(cache->values, CACHE_STAT_COUNT);
    return protocol_number(serial, &cache->serial);
}

static bool take_line(struct reply *reply, const char *keyword, char *first, char *second)
{
    enum statistic statistic;
    enum cache_statistic of_cache;
    enum setting setting;
    if (strcmp(keyword, "counter") == 0 && statistic_find(first, &statistic))
        return protocol_number(second, &reply->values[statistic]);
    if (strcmp(keyword, "cache_counter") == 0 && cache_statistic_find(first, &of_cache))
        return reply->cache_count > 0 &&
               protocol_number(second, &reply->caches[reply->cache_count - 1].values[of_cache]);
    if (strcmp(keyword, "cache") == 0)
        return add_cache(reply, first, second);
    if (strcmp(keyword, "freed") == 0)
        return protocol_number(first, &reply->freed);
    if (strcmp(keyword, "setting") == 0 && setting_find(first, &setting))
        reply->settings[setting] = decode(second);
    else if (strcmp(keyword, "version") == 0)
        reply->version = decode(first);
    return true;
}

static bool take_lines(struct reply *reply)
{
    char *rest = reply->text;
    for (char *line = strsep(&rest, "\n"); rest; line = strsep(&rest, "\n")) {
        const char *const keyword = strsep(&line, " ");
        char *const first = strsep(&line, " ");
        if (!first)
            continue;
        if (strcmp(keyword, "end") == 0) {
            reply->verdict = verdict_find(first);
            return true;
        }
        if (!take_line(reply, keyword, first, strsep(&line, " ")))
            return false;
    }
    return false;
}

bool reply_parse(const char *text, size_t length, struct reply *reply)
{
    *reply = (struct reply){.version = "", .text = strndup(text, length)};
    clear_values(reply->values, STAT_COUNT);
    if (reply->text && take_lines(reply))
        return true;
    reply_free(reply);
    return false;
}

void reply_free(struct reply *reply)
{
    free(reply->caches);
    free(reply->text);
    *reply = (struct reply){.verdict = VERDICT_UNKNOWN};
}
