/* The real codecs, twice: as the process has them, and in a namespace where nothing is preloaded.
 */
#ifndef DECOMPRESS_CODECS_H
#define DECOMPRESS_CODECS_H

#define ZSTD_STATIC_LINKING_ONLY
#define ZSTD_DISABLE_DEPRECATE_WARNINGS
#include <libdeflate.h>
#include <lzma.h>
#include <zlib.h>
#include <zstd.h>

#include "support/support.h"

// clang-format off
#define CODEC_FUNCTIONS(F)                                                                         \
    F(inflateInit_) F(inflateInit2_) F(inflate) F(inflateEnd) F(inflateReset) F(inflateReset2)     \
    F(inflateResetKeep) F(inflateSetDictionary) F(inflateGetDictionary) F(inflateGetHeader)        \
    F(inflateCopy) F(inflatePrime) F(inflateMark) F(inflateCodesUsed) F(inflateSync)               \
    F(inflateSyncPoint) F(inflateValidate) F(inflateUndermine) F(uncompress) F(uncompress2)        \
    F(deflateInit2_) F(deflateSetDictionary) F(deflate) F(deflateEnd)                              \
    F(libdeflate_alloc_decompressor) F(libdeflate_free_decompressor)                               \
    F(libdeflate_deflate_decompress) F(libdeflate_deflate_decompress_ex)                           \
    F(libdeflate_zlib_decompress) F(libdeflate_zlib_decompress_ex)                                 \
    F(libdeflate_gzip_decompress) F(libdeflate_gzip_decompress_ex)                                 \
    F(ZSTD_createCCtx) F(ZSTD_freeCCtx) F(ZSTD_compress_usingDict) F(ZSTD_createDCtx)              \
    F(ZSTD_freeDCtx) F(ZSTD_decompress) F(ZSTD_decompressDCtx) F(ZSTD_decompress_usingDict)        \
    F(ZSTD_decompress_usingDDict) F(ZSTD_createDDict) F(ZSTD_freeDDict) F(ZSTD_DCtx_refDDict)      \
    F(ZSTD_DCtx_loadDictionary) F(ZSTD_DCtx_refPrefix) F(ZSTD_DCtx_setParameter)                   \
    F(ZSTD_copyDCtx)                                                                               \
    F(lzma_easy_buffer_encode) F(lzma_stream_buffer_decode)
// clang-format on

/* NOLINTNEXTLINE(bugprone-macro-parentheses): it is a member's name. */
#define CODEC_MEMBER(name) __typeof__(name) *name;

struct codecs {
    CODEC_FUNCTIONS(CODEC_MEMBER)
};

extern struct codecs subject, reference;

/* Before any other call here, and before there are threads. */
void codecs_load(void);

enum format {
    FORMAT_RAW,
    FORMAT_ZLIB,
    FORMAT_GZIP,
    FORMAT_ZSTD,
    FORMAT_XZ,
    FORMAT_COUNT
};

struct bytes {
    uint8_t *data;
    size_t size;
};

/* Words of a small language. Texts of one `family` differ only from the byte `from` on. */
struct bytes make_text(size_t size, uint64_t family, uint64_t seed, size_t from);

/* `dictionary` may be empty. At level 0, deflate stores the bytes as they are. */
struct bytes pack(enum format format, int level, struct bytes text, struct bytes dictionary);

int window_bits(enum format format);

#endif
