#include "tool/text.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "os/numbers.h"

#define NOT_UTF8 UINT32_MAX
#define LINE_COLUMNS 80

struct character {
    uint32_t code;
    size_t length;
};

static struct character next_character(const unsigned char *text)
{
    static const uint32_t least[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    const struct character invalid = {NOT_UTF8, 1};
    if (text[0] < 0x80)
        return (struct character){text[0], 1};
    if (text[0] < 0xc0 || text[0] >= 0xf8)
        return invalid;
    const size_t length = text[0] < 0xe0 ? 2 : text[0] < 0xf0 ? 3 : 4;
    uint32_t code = text[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return invalid;
        code = code << 6 | (text[i] & 0x3fU);
    }
    if (code < least[length] || code > 0x10ffff || (code >= 0xd800 && code < 0xe000))
        return invalid;
    return (struct character){code, length};
}

/* Control characters, and those that break a line or reorder the rest of it. */
static bool is_control(uint32_t code)
{
    return code < ' ' || (code >= 0x7f && code < 0xa0) || (code >= 0x2028 && code <= 0x202e) ||
           (code >= 0x2066 && code <= 0x2069);
}

void text_print(FILE *out, const char *text, enum quoting quoting)
{
    const bool in_quotes = quoting == QUOTING_JSON || quoting == QUOTING_PROMETHEUS;
    for (const unsigned char *next = (const unsigned char *)text; *next;) {
        const struct character character = next_character(next);
        const uint32_t code = character.code;
        if ((code == '\\' && quoting != QUOTING_MESSAGE) || (code == '"' && in_quotes)) {
            fprintf(out, "\\%c", *next);
        } else if (code == '\n' && in_quotes) {
            fputs("\\n", out);
        } else if (code != NOT_UTF8 && !is_control(code)) {
            fwrite(next, 1, character.length, out);
        } else if (quoting == QUOTING_JSON) {
            fprintf(out, "\\u%04" PRIx32, code == NOT_UTF8 ? 0xfffd : code);
        } else {
            for (size_t i = 0; i < character.length; i++)
                fprintf(out, "%s\\x%02x", in_quotes ? "\\" : "", next[i]);
        }
        next += character.length;
    }
}

struct label text_count(uint64_t count)
{
    struct label label = {"none"};
    if (count != UINT64_MAX)
        (void)snprintf(label.text, sizeof label.text, "%" PRIu64, count);
    return label;
}

static struct label size_in(const char *const units[], uint64_t bytes)
{
    struct label label;
    size_t unit = 0;
    double amount = (double)bytes;
    for (; amount >= (double)KIB; unit++)
        amount /= (double)KIB;
    const int places = unit == 0 || amount >= 99.95 ? 0 : amount >= 9.995 ? 1 : 2;
    (void)snprintf(label.text, sizeof label.text, "%.*f%s", places, amount, units[unit]);
    return label;
}

struct label text_size(uint64_t bytes)
{
    static const char *const units[] = {" B", " KiB", " MiB", " GiB", " TiB", " PiB", " EiB"};
    return bytes == UINT64_MAX ? (struct label){"none"} : size_in(units, bytes);
}

struct label text_short_size(uint64_t bytes)
{
    static const char *const units[] = {"", "K", "M", "G", "T", "P", "E"};
    return bytes == UINT64_MAX ? (struct label){"-"} : size_in(units, bytes);
}

void text_paragraph(FILE *out, int indent, const char *text)
{
    for (int column = indent; *(text += strspn(text, " "));) {
        int length = (int)strcspn(text, " ");
        /* A number stays with its unit. */
        if (isdigit((unsigned char)*text) && text[length] == ' ')
            length += 1 + (int)strcspn(text + length + 1, " ");
        if (column > indent && column + 1 + length >= LINE_COLUMNS)
            column = fprintf(out, "\n%*s", indent, "") - 1;
        column += fprintf(out, "%s%.*s", column > indent ? " " : "", length, text);
        text += length;
    }
    fputc('\n', out);
}

struct label text_share(uint64_t part, uint64_t whole)
{
    struct label label = {"-"};
    if (whole != 0 && whole != UINT64_MAX && part != UINT64_MAX)
        (void)snprintf(label.text, sizeof label.text, "%.0f%%", 100 * (double)part / (double)whole);
    return label;
}

bool text_on_terminal(void)
{
    const char *const terminal = getenv("TERM");
    return isatty(STDOUT_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0);
}

const char *text_style(enum style style)
{
    static const char *const sequences[] = {
        [STYLE_NORMAL] = "\033[0m", [STYLE_HEADING] = "\033[1m", [STYLE_GOOD] = "\033[32m",
        [STYLE_NEAR] = "\033[33m",  [STYLE_BAD] = "\033[31m",
    };
    static bool decided, coloured;
    if (!decided) {
        const char *const no_color = getenv("NO_COLOR");
        coloured = text_on_terminal() && !(no_color && *no_color);
        decided = true;
    }
    return coloured ? sequences[style] : "";
}

enum style text_style_of(uint64_t rss, uint64_t threshold)
{
    if (rss > threshold)
        return STYLE_BAD;
    return rss > threshold - threshold / 10 ? STYLE_NEAR : STYLE_GOOD;
}
