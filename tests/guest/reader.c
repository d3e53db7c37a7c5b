/* Reads compressed blocks in random order, and checks each. With "keep", it caches them all. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <zlib.h>

#define BLOCKS 320
#define READS (6 * BLOCKS)
#define SIZE (512 << 10)
#define ROOM (16 << 10)

static uint32_t words[SIZE / 4];
static Bytef packed[BLOCKS][ROOM];
static uLong sizes[BLOCKS];
static void *kept[BLOCKS];

static uint32_t word_of(size_t block, size_t index)
{
    return (uint32_t)(block * 1000 + index % 100);
}

int main(int count, char **arguments)
{
    for (size_t block = 0; block < BLOCKS; block++) {
        for (size_t i = 0; i < SIZE / 4; i++)
            words[i] = word_of(block, i);
        sizes[block] = ROOM;
        if (compress2(packed[block], &sizes[block], (Bytef *)words, SIZE, 1) != Z_OK)
            return 1;
    }
    for (size_t read = 0; read < (size_t)READS; read++) {
        const size_t block = (size_t)random() % BLOCKS;
        if (kept[block])
            continue;
        if (uncompress((Bytef *)words, &(uLong){SIZE}, packed[block], sizes[block]) != Z_OK)
            return 1;
        for (size_t i = 0; i < SIZE / 4; i++) {
            if (words[i] != word_of(block, i))
                return 1;
        }
        if (count > 1 && strcmp(arguments[1], "keep") == 0 && (kept[block] = malloc(SIZE)))
            memcpy(kept[block], words, SIZE);
    }
    return 0;
}
