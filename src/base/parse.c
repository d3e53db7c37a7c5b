#include "base/parse.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "os/clock.h"
#include "os/numbers.h"

struct unit {
    const char *name;
    uint64_t scale;
};

static const struct unit time_units[] = {
    {"h", 3600 * SECOND}, {"min", 60 * SECOND}, {"s", SECOND},
    {"ms", MILLISECOND},  {"us", MICROSECOND},  {"ns", 1},
    {"", SECOND},         {"m", 60 * SECOND},   {"sec", SECOND},
};

static const char size_prefixes[] = "KMGTP";

static bool is_space(char character)
{
    return character == ' ' || (character >= '\t' && character <= '\r');
}

static bool is_digit(char character)
{
    return character >= '0' && character <= '9';
}

static int lower(char character)
{
    return character >= 'A' && character <= 'Z' ? character - 'A' + 'a' : character;
}

static void advance(struct slice *text)
{
    text->start++;
    text->length--;
}

static struct slice without_spaces(struct slice text)
{
    while (text.length > 0 && is_space(text.start[0]))
        advance(&text);
    while (text.length > 0 && is_space(text.start[text.length - 1]))
        text.length--;
    return text;
}

struct slice slice_trim(const char *text)
{
    const struct slice bare = without_spaces((struct slice){text, strlen(text)});
    if (bare.length >= 2 && (bare.start[0] == '"' || bare.start[0] == '\'') &&
        bare.start[bare.length - 1] == bare.start[0])
        return without_spaces((struct slice){bare.start + 1, bare.length - 2});
    return bare;
}

bool slice_is(struct slice text, const char *word)
{
    if (text.length != strlen(word))
        return false;
    for (size_t i = 0; i < text.length; i++) {
        if (lower(text.start[i]) != word[i])
            return false;
    }
    return true;
}

bool parse_on(struct slice text)
{
    return slice_is(text, "on") || slice_is(text, "yes") || slice_is(text, "true") ||
           slice_is(text, "1");
}

/* The number is digits ÷ divisor. */
struct decimal {
    uint64_t digits;
    uint64_t divisor;
};

/* Takes the number off the front of the text, which leaves the unit. */
static bool take_decimal(struct slice *text, struct decimal *number)
{
    *number = (struct decimal){.digits = 0, .divisor = 1};
    bool any = false, fraction = false;
    for (; text->length > 0; advance(text)) {
        const char character = text->start[0];
        if (character == '.' && !fraction) {
            fraction = true;
            continue;
        }
        if (!is_digit(character))
            break;
        any = true;
        if (number->digits > QUANTITY_MAX || number->divisor > QUANTITY_MAX) {
            if (!fraction)
                return false;
            continue;
        }
        number->digits = number->digits * 10 + (uint64_t)(character - '0');
        number->divisor *= fraction ? 10 : 1;
    }
    *text = without_spaces(*text);
    return any;
}

static bool scale_decimal(struct decimal number, uint64_t scale, uint64_t *result)
{
    __extension__ const unsigned __int128 exact =
        (unsigned __int128)number.digits * scale / number.divisor;
    *result = (uint64_t)exact;
    return exact <= QUANTITY_MAX;
}

bool parse_size(struct slice text, uint64_t *bytes)
{
    struct decimal number;
    if (!take_decimal(&text, &number))
        return false;
    uint64_t scale = 1;
    for (size_t i = 0; size_prefixes[i] && text.length > 0 && scale == 1; i++) {
        if (lower(text.start[0]) == lower(size_prefixes[i])) {
            scale = KIB << (10 * i);
            advance(&text);
        }
    }
    /* "0.8" is more likely a fraction of the limit than a fraction of a byte. */
    if (scale == 1 && number.digits % number.divisor != 0)
        return false;
    const bool known = slice_is(text, "") || slice_is(text, "b") ||
                       (scale > 1 && (slice_is(text, "i") || slice_is(text, "ib")));
    return known && scale_decimal(number, scale, bytes);
}

bool parse_duration(struct slice text, uint64_t *nanoseconds)
{
    struct decimal number;
    if (!take_decimal(&text, &number))
        return false;
    for (size_t i = 0; i < COUNT_OF(time_units); i++) {
        if (slice_is(text, time_units[i].name))
            return scale_decimal(number, time_units[i].scale, nanoseconds);
    }
    return false;
}

bool parse_percentage(struct slice text, uint64_t *millionths)
{
    struct decimal number;
    return take_decimal(&text, &number) && slice_is(text, "%") &&
           scale_decimal(number, WHOLE / 100, millionths) && *millionths > 0 &&
           *millionths <= WHOLE;
}

int format_size(char *buffer, size_t size, uint64_t bytes)
{
    size_t steps = 0;
    for (; bytes > 0 && bytes % KIB == 0 && size_prefixes[steps]; steps++)
        bytes /= KIB;
    if (steps == 0)
        return snprintf(buffer, size, "%" PRIu64, bytes);
    return snprintf(buffer, size, "%" PRIu64 "%c", bytes, size_prefixes[steps - 1]);
}

int format_duration(char *buffer, size_t size, uint64_t nanoseconds)
{
    if (nanoseconds == 0)
        return snprintf(buffer, size, "0");
    const struct unit *unit = time_units;
    while (nanoseconds % unit->scale != 0)
        unit++;
    return snprintf(buffer, size, "%" PRIu64 "%s", nanoseconds / unit->scale, unit->name);
}

int format_percentage(char *buffer, size_t size, uint64_t millionths)
{
    const uint64_t percent = millionths / (WHOLE / 100);
    uint64_t fraction = millionths % (WHOLE / 100);
    if (fraction == 0)
        return snprintf(buffer, size, "%" PRIu64 "%%", percent);
    int places = 4;
    for (; fraction % 10 == 0; places--)
        fraction /= 10;
    return snprintf(buffer, size, "%" PRIu64 ".%0*" PRIu64 "%%", percent, places, fraction);
}
