#include "channel/protocol.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "os/file.h"

static const char *const verdict_words[] = {
    [VERDICT_OK] = "ok",
    [VERDICT_DENIED] = "denied",
    [VERDICT_BUSY] = "busy",
    [VERDICT_NO_MEMORY] = "no_memory",
    [VERDICT_BAD_REQUEST] = "bad_request",
    [VERDICT_BAD_NAME] = "bad_name",
    [VERDICT_BAD_VALUE] = "bad_value",
    [VERDICT_FIXED] = "fixed",
    [VERDICT_UNKNOWN] = "unknown",
};

const char *verdict_word(enum verdict verdict)
{
    return verdict_words[verdict];
}

enum verdict verdict_find(const char *word)
{
    enum verdict verdict = VERDICT_OK;
    while (verdict < VERDICT_UNKNOWN && strcmp(word, verdict_words[verdict]) != 0)
        verdict++;
    return verdict;
}

/* A path would let a client choose a file for the process to write. */
bool protocol_may_set(enum setting setting)
{
    return !(setting_info(setting)->forms & 1U << FORM_PATH) && setting != SETTING_HEAP_HUGE_PAGES;
}

bool protocol_number(const char *word, uint64_t *number)
{
    return word && text_number(&word, number) && *word == '\0';
}

static enum verdict parse_set(char *words, struct request *request)
{
    const char *const name = strsep(&words, " ");
    struct value value;
    if (!words)
        return VERDICT_BAD_REQUEST;
    if (!setting_find(name, &request->setting))
        return VERDICT_BAD_NAME;
    if (!protocol_may_set(request->setting))
        return VERDICT_FIXED;
    if (!setting_parse(request->setting, words, &value))
        return VERDICT_BAD_VALUE;
    memcpy(request->value, words, strlen(words) + 1);
    return VERDICT_OK;
}

enum verdict request_parse(const char *line, size_t length, struct request *request)
{
    *request = (struct request){.kind = REQUEST_STAT};
    char copy[REQUEST_BYTES];
    if (length >= sizeof copy || memchr(line, '\0', length))
        return VERDICT_BAD_REQUEST;
    memcpy(copy, line, length);
    copy[length] = '\0';

    char *words = copy;
    const char *const verb = strsep(&words, " ");
    if (strcmp(verb, "set") == 0) {
        request->kind = REQUEST_SET;
        return parse_set(words, request);
    }
    if (strcmp(verb, "trim") == 0) {
        request->kind = REQUEST_TRIM;
        return protocol_number(words, &request->bytes) ? VERDICT_OK : VERDICT_BAD_REQUEST;
    }
    return strcmp(verb, "stat") == 0 && !words ? VERDICT_OK : VERDICT_BAD_REQUEST;
}

int request_format(const struct request *request, char *buffer, size_t size)
{
    if (request->kind == REQUEST_SET)
        return snprintf(buffer, size, "set %s %s\n", setting_info(request->setting)->name,
                        request->value);
    if (request->kind == REQUEST_TRIM)
        return snprintf(buffer, size, "trim %" PRIu64 "\n", request->bytes);
    return snprintf(buffer, size, "stat\n");
}

static void put(struct encoder *encoder, char character)
{
    if (encoder->length < encoder->size)
        encoder->data[encoder->length] = character;
    encoder->length++;
}

void encoder_text(struct encoder *encoder, const char *text)
{
    static const char digits[] = "0123456789abcdef";
    put(encoder, ' ');
    for (; *text; text++) {
        const unsigned char byte = (unsigned char)*text;
        if (byte > ' ' && byte <= '~' && byte != '%') {
            put(encoder, *text);
        } else {
            put(encoder, '%');
            put(encoder, digits[byte / 16]);
            put(encoder, digits[byte % 16]);
        }
    }
}

void encoder_number(struct encoder *encoder, uint64_t number)
{
    char text[24];
    (void)snprintf(text, sizeof text, "%" PRIu64, number);
    encoder_text(encoder, text);
}

void encoder_line(struct encoder *encoder, const char *keyword)
{
    if (encoder->length > 0)
        put(encoder, '\n');
    for (; *keyword; keyword++)
        put(encoder, *keyword);
}

void encoder_finish(struct encoder *encoder, enum verdict verdict)
{
    encoder_line(encoder, "end");
    encoder_text(encoder, verdict_word(verdict));
    put(encoder, '\n');
}
