#include <stdlib.h>
#include <string.h>

#include "fuzz/fuzz.h"
#include "support/model.h"

static void (*target)(char *text, size_t size);

int LLVMFuzzerInitialize(const int *argc, char *const *const *argv)
{
    static const struct {
        const char *name;
        void (*run)(char *text, size_t size);
    } targets[] = {{"settings", fuzz_settings},
                   {"system", fuzz_system},
                   {"channel", fuzz_channel},
                   {"calls", fuzz_calls}};
    (void)argc;
    (void)argv;
    const char *const name = getenv("FUZZ_TARGET");
    for (size_t i = 0; name && i < COUNT_OF(targets); i++)
        target = strcmp(name, targets[i].name) == 0 ? targets[i].run : target;
    REQUIRE(target);
    configure("background", "off");
    configure("rss_threshold", "off");
    configure("system_pressure", "off");
    configure("offer_after", "off");
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *const text = malloc(size + 1);
    REQUIRE(text);
    memcpy(text, data, size);
    text[size] = '\0';
    target(text, size);
    free(text);
    return 0;
}

/* Each eight bytes choose one call, after a first that chooses the kind of cache. */
void fuzz_calls(char *text, size_t size)
{
    struct model *const model = model_create(text[0] & 1 ? 8 : 200, text[0] & 2);
    for (size_t offset = 1; offset + 8 <= size; offset += 8) {
        uint64_t choice;
        memcpy(&choice, text + offset, sizeof choice);
        model_step(model, choice);
    }
    (void)model_destroy(model);
}
