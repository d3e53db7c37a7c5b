/* Random calls against a plain map. */
#include "support/model.h"
#include "unit/clocks.h"
#include "unit/harness.h"

SUITE(cache_property);

static void check_against_map(uint64_t seed, size_t keys, bool with_callback)
{
    leave_alone();
    struct model *const model = model_create(keys, with_callback);
    model_use_expiry(model, suspend_for);
    for (size_t step = 0; step < 30000; step++)
        model_step(model, random_next(&seed));
    cr_assert_gt(model_destroy(model), 1000, "too few hits to prove anything");
}

Test(cache_property, few_keys_agree_with_a_reference_map)
{
    check_against_map(1, 40, false);
}

Test(cache_property, many_keys_agree_with_a_reference_map)
{
    check_against_map(2, 3000, false);
}

Test(cache_property, few_keys_are_missing_only_if_the_callback_said_so)
{
    check_against_map(3, 40, true);
}

Test(cache_property, many_keys_are_missing_only_if_the_callback_said_so)
{
    check_against_map(4, 3000, true);
}
