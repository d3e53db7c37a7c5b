#include "decompress/codecs.h"

#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

struct codecs subject, reference;

static const char *const files[] = {"libz.so.1", "libdeflate.so.0", "libzstd.so.1", "liblzma.so.5"};

static void *find(void *const handles[], const char *name)
{
    void *address = NULL;
    for (size_t i = 0; !address && i < COUNT_OF(files); i++)
        address = dlsym(handles[i], name);
    REQUIRE(address);
    return address;
}

void codecs_load(void)
{
    void *here[COUNT_OF(files)], *apart[COUNT_OF(files)];
    Lmid_t space = LM_ID_NEWLM;
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        REQUIRE(here[i] = dlopen(files[i], RTLD_NOW));
        REQUIRE(apart[i] = dlmopen(space, files[i], RTLD_NOW));
        REQUIRE(dlinfo(apart[i], RTLD_DI_LMID, &space) == 0);
    }
#define LOAD(name)                                                                                 \
    subject.name = find(here, #name);                                                              \
    reference.name = find(apart, #name);
    CODEC_FUNCTIONS(LOAD)
    Dl_info info;
    REQUIRE(dladdr(reference.inflate, &info) && strstr(info.dli_fname, "libz."));
}

struct bytes make_text(size_t size, uint64_t family, uint64_t seed, size_t from)
{
    uint8_t *const text = malloc(size + 16);
    REQUIRE(text);
    uint64_t common = family, own = random_next(&seed);
    for (size_t at = 0; at < size;) {
        uint64_t word = random_below(at < from ? &common : &own, 300);
        word = random_next(&word);
        for (unsigned letters = 2 + word % 7; letters > 0; letters--)
            text[at++] = (uint8_t)('a' + (word >>= 5) % 26);
        text[at++] = ' ';
    }
    return (struct bytes){text, size};
}

int window_bits(enum format format)
{
    return format == FORMAT_RAW ? -15 : format == FORMAT_ZLIB ? 15 : 31;
}

static size_t deflate_into(struct bytes out, enum format format, int level, struct bytes text,
                           struct bytes dictionary)
{
    z_stream stream = {.next_in = text.data, .next_out = out.data, .avail_out = out.size};
    REQUIRE(reference.deflateInit2_(&stream, level, Z_DEFLATED, window_bits(format), 8,
                                    Z_DEFAULT_STRATEGY, ZLIB_VERSION, sizeof stream) == Z_OK);
    if (dictionary.size > 0 && format != FORMAT_GZIP)
        REQUIRE(reference.deflateSetDictionary(&stream, dictionary.data, dictionary.size) == Z_OK);
    /* inflateSync looks for such a flush. */
    stream.avail_in = text.size / 4 * 3;
    REQUIRE(reference.deflate(&stream, Z_FULL_FLUSH) == Z_OK);
    stream.avail_in = text.size - text.size / 4 * 3;
    REQUIRE(reference.deflate(&stream, Z_FINISH) == Z_STREAM_END);
    reference.deflateEnd(&stream);
    return stream.total_out;
}

struct bytes pack(enum format format, int level, struct bytes text, struct bytes dictionary)
{
    const size_t room = text.size + text.size / 8 + KIB;
    struct bytes out = {malloc(room), 0};
    REQUIRE(out.data);
    if (format == FORMAT_ZSTD) {
        ZSTD_CCtx *const context = reference.ZSTD_createCCtx();
        out.size = reference.ZSTD_compress_usingDict(context, out.data, room, text.data, text.size,
                                                     dictionary.data, dictionary.size, level);
        reference.ZSTD_freeCCtx(context);
    } else if (format == FORMAT_XZ) {
        REQUIRE(reference.lzma_easy_buffer_encode(0, LZMA_CHECK_CRC32, NULL, text.data, text.size,
                                                  out.data, &out.size, room) == LZMA_OK);
    } else {
        out.size = deflate_into((struct bytes){out.data, room}, format, level, text, dictionary);
    }
    REQUIRE(out.size <= room);
    return out;
}
