/* Reads one zlib stream again and again. The tests build it as a program and as a plug-in. */
#include <string.h>
#include <zlib.h>

#define SIZE (1 << 19)

static Bytef text[SIZE], packed[SIZE], output[SIZE];

/* The loader binds these in the data, and the calls below in the GOT. */
int (*inflate_by_pointer)(z_stream *stream, int flush) = inflate;
long (*mark_by_pointer)(z_stream *stream) = inflateMark;

/* Every caller reads the same bytes. In the last round the decoder has to catch up. */
int read_again(int rounds)
{
    for (unsigned i = 0; i < SIZE; i++)
        text[i] = (Bytef)('a' + (i * i >> 7) % 23);
    uLong size = SIZE;
    int failures = compress2(packed, &size, text, SIZE, 1) != Z_OK;
    for (int round = 0; round <= rounds; round++) {
        z_stream stream = {.next_in = packed, .avail_in = size, .avail_out = SIZE / 2};
        stream.next_out = memset(output, 0, SIZE);
        failures += inflateInit(&stream) != Z_OK || inflate(&stream, Z_NO_FLUSH) != Z_OK;
        failures += round == rounds && mark_by_pointer(&stream) < 0;
        stream.avail_out = SIZE / 2;
        failures += inflate_by_pointer(&stream, Z_FINISH) != Z_STREAM_END;
        failures += inflateEnd(&stream) != Z_OK || memcmp(output, text, SIZE) != 0;
    }
    return failures;
}

int main(void)
{
    return read_again(10);
}
