/* libFuzzer's way into the trials. The first eight bytes choose one, and the rest is damage. */
#include <string.h>

#include "decompress/trial.h"

int LLVMFuzzerInitialize(const int *argc, char *const *const *argv)
{
    (void)argc;
    (void)argv;
    trials_prepare();
    for (uint64_t seed = 0; seed < 100; seed++)
        trial_run(seed, NULL, 0);
    REQUIRE(statistic("decompressions_saved") > 0);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint64_t seed;
    if (size < sizeof seed)
        return 0;
    memcpy(&seed, data, sizeof seed);
    trial_run(seed, data + sizeof seed, size - sizeof seed);
    if (seed % 64 == 0)
        (void)purgeable_reclaim(seed % 128 ? MIB : SIZE_MAX);
    return 0;
}
