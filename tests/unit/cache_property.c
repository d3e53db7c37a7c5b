/* Random calls against a plain map. */
#include <criterion/parameterized.h>

#include "support/model.h"
#include "unit/harness.h"

SUITE(cache_property);

ParameterizedTestParameters(cache_property, agrees_with_a_reference_map)
{
    static uint64_t seeds[] = {1, 2, 3, 4};
    return cr_make_param_array(uint64_t, seeds, COUNT_OF(seeds));
}

ParameterizedTest(const uint64_t *seed, cache_property, agrees_with_a_reference_map,
                  .init = leave_alone, .timeout = 120)
{
    uint64_t random = *seed;
    struct model *const model = model_create(*seed % 2 ? 40 : 3000, *seed > 2);
    for (size_t step = 0; step < 30000; step++)
        model_step(model, random_next(&random));
    cr_assert_gt(model_destroy(model), 1000, "too few hits to prove anything");
}
