/* Trials of zlib's streams. */
#include <stdlib.h>
#include <string.h>

#include "decompress/trial.h"

#define WINDOW (32 * KIB)
#define MOST_CALLS 400

struct side {
    const struct codecs *codecs;
    z_stream *stream;
    z_stream places[2];
    gz_header header;
    uint8_t output[TRIAL_ROOM], window[WINDOW];
    uInt window_size;
    long result;
};

struct pair {
    struct side sides[2];
    struct run run;
    bool window_is_open; /* Its size has been left to a header. */
};

/* NOLINTNEXTLINE(bugprone-macro-parentheses): `side` is declared. */
#define BOTH(pair, side) for (struct side *side = (pair)->sides; side < (pair)->sides + 2; side++)

static long agreed(const struct pair *pair)
{
    const struct side *const ours = &pair->sides[0], *const real = &pair->sides[1];
    const z_stream *const a = ours->stream, *const b = real->stream;
    REQUIRE(ours->result == real->result);
    REQUIRE(a->next_in == b->next_in && a->avail_in == b->avail_in && a->avail_out == b->avail_out);
    REQUIRE(a->total_in == b->total_in && a->total_out == b->total_out);
    REQUIRE(a->adler == b->adler && a->data_type == b->data_type);
    REQUIRE(a->msg && b->msg ? strcmp(a->msg, b->msg) == 0 : a->msg == b->msg);
    REQUIRE(a->next_out - ours->output == b->next_out - real->output);
    REQUIRE(memcmp(ours->output, real->output, (size_t)(a->next_out - ours->output) + 8) == 0);
    REQUIRE(ours->window_size == real->window_size &&
            memcmp(ours->window, real->window, ours->window_size) == 0);
    REQUIRE(ours->header.done == real->header.done && ours->header.os == real->header.os);
    return ours->result;
}

static int set_dictionary(const struct pair *pair, const struct side *side)
{
    const struct bytes dictionary = pair->run.material.dictionary;
    return side->codecs->inflateSetDictionary(side->stream, dictionary.data, dictionary.size);
}

static long go_on_with_a_copy(struct side *side)
{
    z_stream *const other = &side->places[side->stream == side->places];
    REQUIRE(side->codecs->inflateCopy(other, side->stream) == Z_OK);
    const int result = side->codecs->inflateEnd(side->stream);
    side->stream = other;
    return result;
}

static long inflate_with(const struct side *side, Bytef **pointer)
{
    Bytef *const saved = *pointer;
    *pointer = NULL;
    const int result = side->codecs->inflate(side->stream, Z_NO_FLUSH);
    *pointer = saved;
    return result;
}

static long other_call(const struct pair *pair, struct side *side, uint64_t choice)
{
    const struct codecs *const codecs = side->codecs;
    z_stream *const stream = side->stream, moved = *stream;
    const int number = (int)(choice >> 8 & 0xff);
    switch (choice % 17) {
    case 0:
        return go_on_with_a_copy(side);
    case 1:
        return codecs->inflateGetDictionary(stream, side->window, &side->window_size);
    case 2:
        return codecs->inflateMark(stream);
    case 3:
        return (long)codecs->inflateCodesUsed(stream);
    case 4:
        return codecs->inflateSyncPoint(stream);
    case 5:
        /* zlib would make a window of one byte, and overrun it after the next header. */
        return pair->window_is_open ? 0 : codecs->inflateSync(stream);
    case 6:
        return codecs->inflatePrime(stream, number % 9 - 1, number);
    case 7:
        return codecs->inflateValidate(stream, number % 2);
    case 8:
        return codecs->inflateGetHeader(stream, &side->header);
    case 9:
        return codecs->inflateResetKeep(stream);
    case 10:
        return set_dictionary(pair, side);
    case 11:
        return codecs->inflateUndermine(stream, 1);
    case 12:
        return codecs->inflateReset2(stream, 3);
    case 13:
        return number % 2 ? codecs->inflateEnd(&moved) : codecs->inflate(&moved, Z_FINISH);
    case 14:
        return inflate_with(side, number % 2 ? &stream->next_in : &stream->next_out);
    case 15:
        stream->total_in += number;
        stream->adler ^= number % 2;
        return stream->data_type = number;
    default:
        return codecs->inflate(stream, number % (Z_TREES + 1));
    }
}

static void perhaps_make_another_call(struct pair *pair, uint64_t odds)
{
    while (run_departs(&pair->run, odds)) {
        const uint64_t choice = random_next(&pair->run.whim);
        BOTH (pair, side)
            side->result = other_call(pair, side, choice);
        (void)agreed(pair);
    }
}

static void decode(struct pair *pair)
{
    static const size_t pieces[] = {TRIAL_ROOM, TRIAL_ROOM, 4096, 700, 100, 7};
    static const int flushes[] = {Z_NO_FLUSH, Z_NO_FLUSH, Z_SYNC_FLUSH, Z_FINISH, Z_BLOCK, Z_TREES};
    struct run *const run = &pair->run;
    const struct bytes input = run->material.input;
    const size_t first_piece = pieces[run_choose(run, 6, 20)],
                 piece = pieces[run_choose(run, 5, 20)];
    const size_t room = pieces[run_choose(run, 5, 20)];
    const int flush = flushes[run_choose(run, 6, 20)];
    const unsigned calls = run_choose(run, 5, 10) > 0 ? MOST_CALLS : 3;
    const uint64_t odds = 4 + 2 * (input.size / piece + run->material.text_size / room);
    BOTH (pair, side) {
        side->stream->next_in = input.data;
        side->stream->next_out = memset(side->output, 0, sizeof side->output);
        if (run->material.format == FORMAT_RAW && run->material.dictionary.size > 0)
            side->result = set_dictionary(pair, side);
    }
    for (unsigned call = 0, ends = 0; call < calls && ends < 2; call++) {
        perhaps_make_another_call(pair, odds);
        const size_t less_in = run_departs(run, 2 * odds), less_out = run_departs(run, 2 * odds);
        BOTH (pair, side) {
            z_stream *const stream = side->stream;
            stream->avail_in = min_u64(input.data + input.size - stream->next_in,
                                       (call > 0 ? piece : first_piece) - less_in);
            stream->avail_out =
                min_u64(side->output + TRIAL_ROOM - 8 - stream->next_out, room - less_out);
            side->result = side->codecs->inflate(stream, flush);
        }
        const long result = agreed(pair);
        BOTH (pair, side)
            side->result = result == Z_NEED_DICT ? set_dictionary(pair, side) : result;
        const bool is_starved = result == Z_BUF_ERROR && pair->sides[0].stream->avail_out > 0 &&
                                pair->sides[0].stream->next_in == input.data + input.size;
        ends += agreed(pair) != Z_OK && (result != Z_BUF_ERROR || is_starved);
    }
    perhaps_make_another_call(pair, 4);
}

/* Some of these are wrong for the format, and 0 leaves the window to the header. */
static int choose_bits(struct pair *pair)
{
    struct run *const run = &pair->run;
    const int right = window_bits(run->material.format);
    const int choices[] = {right, right, right, right < 0 ? -9 : 47, right < 0 ? right : 32, 15, 0};
    const int bits = choices[run_choose(run, COUNT_OF(choices), 10)];
    pair->window_is_open |= bits % 16 == 0;
    return bits;
}

void run_stream(struct run run)
{
    struct pair *const pair = calloc(1, sizeof *pair);
    REQUIRE(pair);
    pair->run = run;
    const int bits = choose_bits(pair);
    BOTH (pair, side) {
        side->codecs = side == pair->sides ? &subject : &reference;
        side->stream = side->places;
        side->stream->adler = side->stream->data_type = (int)(run.whim & 0xffff);
        side->stream->next_out = side->output;
        side->result =
            bits == 15
                ? side->codecs->inflateInit_(side->stream, ZLIB_VERSION, sizeof(z_stream))
                : side->codecs->inflateInit2_(side->stream, bits, ZLIB_VERSION, sizeof(z_stream));
    }
    REQUIRE(agreed(pair) == Z_OK);
    decode(pair);
    for (uint64_t resets = run_choose(&pair->run, 3, 5); resets > 0; resets--) {
        const int new_bits = choose_bits(pair);
        BOTH (pair, side)
            side->result = resets == 1 ? side->codecs->inflateReset2(side->stream, new_bits)
                                       : side->codecs->inflateReset(side->stream);
        (void)agreed(pair);
        decode(pair);
    }
    BOTH (pair, side)
        side->result = side->codecs->inflateEnd(side->stream);
    REQUIRE(agreed(pair) == Z_OK);
    free(pair);
}
