/* Trials of the functions that decode in one call. */
#include <stdlib.h>
#include <string.h>

#include "decompress/trial.h"

#define UNSET 12345
#define MARGIN 8

/* All that a caller can see. Only so much of the output means anything. */
struct sight {
    uint64_t result;
    size_t consumed, produced;
    uint64_t limit;
    size_t meaningful;
    uint8_t output[TRIAL_ROOM];
};

static void with_zlib(const struct codecs *codecs, struct run *run, size_t room,
                      struct sight *sight)
{
    const struct bytes input = run->material.input;
    sight->consumed = input.size;
    sight->produced = room;
    sight->result =
        run_choose(run, 2, 8)
            ? codecs->uncompress(sight->output, &sight->produced, input.data, input.size)
            : codecs->uncompress2(sight->output, &sight->produced, input.data, &sight->consumed);
    sight->meaningful = sight->produced;
}

static void with_libdeflate(const struct codecs *codecs, struct run *run, size_t room,
                            struct sight *sight)
{
    __typeof__(libdeflate_zlib_decompress) *const plain[] = {codecs->libdeflate_deflate_decompress,
                                                             codecs->libdeflate_zlib_decompress,
                                                             codecs->libdeflate_gzip_decompress};
    __typeof__(libdeflate_zlib_decompress_ex) *const extended[] = {
        codecs->libdeflate_deflate_decompress_ex, codecs->libdeflate_zlib_decompress_ex,
        codecs->libdeflate_gzip_decompress_ex};
    const struct bytes input = run->material.input;
    const size_t format = run_departs(run, 10) ? run->whim % 3 : run->material.format;
    size_t *const consumed = run_choose(run, 2, 8) ? &sight->consumed : NULL;
    size_t *const produced = run_choose(run, 2, 8) ? &sight->produced : NULL;
    struct libdeflate_decompressor *const context = codecs->libdeflate_alloc_decompressor();
    sight->result =
        run_choose(run, 2, 8)
            ? plain[format](context, input.data, input.size, sight->output, room, produced)
            : extended[format](context, input.data, input.size, sight->output, room, consumed,
                               produced);
    sight->meaningful = sight->result != LIBDEFLATE_SUCCESS ? 0 : produced ? *produced : room;
    codecs->libdeflate_free_decompressor(context);
}

static void perhaps_change(const struct codecs *codecs, struct run *run, ZSTD_DCtx *context,
                           const ZSTD_DDict *digested)
{
    const struct bytes dictionary = run->material.dictionary;
    const uint64_t change = run_choose(run, 10, 2);
    if (change == 0)
        codecs->ZSTD_DCtx_loadDictionary(context, dictionary.data, dictionary.size);
    else if (change == 1)
        codecs->ZSTD_DCtx_refPrefix(context, dictionary.data, dictionary.size);
    else if (change == 2)
        codecs->ZSTD_DCtx_refDDict(context, digested);
    else if (change == 3)
        codecs->ZSTD_DCtx_setParameter(context, ZSTD_d_format, ZSTD_f_zstd1_magicless);
    if (change != 4)
        return;
    ZSTD_DCtx *const model = codecs->ZSTD_createDCtx();
    codecs->ZSTD_DCtx_refDDict(model, digested);
    codecs->ZSTD_copyDCtx(context, model);
    codecs->ZSTD_freeDCtx(model);
}

static void with_zstd(const struct codecs *codecs, struct run *run, size_t room,
                      struct sight *sight)
{
    const struct bytes in = run->material.input, dictionary = run->material.dictionary;
    ZSTD_DCtx *const context = codecs->ZSTD_createDCtx();
    ZSTD_DDict *const digested =
        dictionary.size > 0 ? codecs->ZSTD_createDDict(dictionary.data, dictionary.size) : NULL;
    perhaps_change(codecs, run, context, digested);
    const uint64_t function = run_choose(run, 4, 8);
    uint8_t *const out = sight->output;
    if (function == 0)
        sight->result = codecs->ZSTD_decompress(out, room, in.data, in.size);
    else if (function == 1)
        sight->result = codecs->ZSTD_decompressDCtx(context, out, room, in.data, in.size);
    else if (function == 2)
        sight->result = codecs->ZSTD_decompress_usingDict(context, out, room, in.data, in.size,
                                                          dictionary.data, dictionary.size);
    else
        sight->result =
            codecs->ZSTD_decompress_usingDDict(context, out, room, in.data, in.size, digested);
    sight->meaningful = sight->result <= room ? sight->result : 0;
    codecs->ZSTD_freeDCtx(context);
    codecs->ZSTD_freeDDict(digested);
}

static void with_lzma(const struct codecs *codecs, struct run *run, size_t room,
                      struct sight *sight)
{
    static const uint32_t flags[] = {0, 0, LZMA_CONCATENATED, LZMA_IGNORE_CHECK,
                                     LZMA_TELL_ANY_CHECK};
    const struct bytes input = run->material.input;
    sight->limit = run_choose(run, 5, 4) ? UINT64_MAX : 1000;
    sight->consumed = run_choose(run, 20, 4) == 0;
    sight->produced = run_choose(run, 2, 4) * MARGIN;
    sight->result = codecs->lzma_stream_buffer_decode(
        &sight->limit, flags[run_choose(run, COUNT_OF(flags), 4)], NULL, input.data,
        &sight->consumed, input.size, sight->output, &sight->produced, sight->produced + room);
    sight->meaningful = sight->produced;
}

static struct sight *look(const struct codecs *codecs, struct run run)
{
    struct sight *const sight = calloc(1, sizeof *sight);
    REQUIRE(sight);
    sight->consumed = sight->produced = UNSET;
    const size_t size = run.material.text_size, rooms[] = {size, size, size, size + 900, size - 1};
    const size_t room = rooms[run_choose(&run, COUNT_OF(rooms), 8)];
    if (run.material.format == FORMAT_ZSTD)
        with_zstd(codecs, &run, room, sight);
    else if (run.material.format == FORMAT_XZ)
        with_lzma(codecs, &run, room, sight);
    else if (run.material.format == FORMAT_ZLIB && run_choose(&run, 2, 8))
        with_zlib(codecs, &run, room, sight);
    else
        with_libdeflate(codecs, &run, room, sight);
    REQUIRE(sight->output[room + MARGIN] == 0);
    return sight;
}

void run_one_shot(struct run run)
{
    struct sight *const ours = look(&subject, run), *const real = look(&reference, run);
    REQUIRE(memcmp(ours, real, offsetof(struct sight, output) + real->meaningful) == 0);
    free(ours);
    free(real);
}
