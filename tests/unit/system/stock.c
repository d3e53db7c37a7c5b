#include "unit/system/stock.h"

purgeable_region *stock[1024];
size_t stock_count;

void stock_add(uint64_t bytes)
{
    for (uint64_t added = 0; added < bytes; added += STOCK_SIZE, stock_count++) {
        REQUIRE(stock_count < COUNT_OF(stock));
        stock[stock_count] = unlocked_region(STOCK_SIZE, stock_count);
    }
    settle_rss();
}

uint64_t stock_left(void)
{
    uint64_t left = 0;
    for (size_t i = 0; i < stock_count; i++)
        left += purgeable_region_is_discarded(stock[i]) ? 0 : STOCK_SIZE;
    return left;
}

void assert_stock_lost(size_t count)
{
    for (size_t i = 0; i < stock_count; i++) {
        const void *const data = purgeable_region_data(stock[i]);
        cr_assert_eq(purgeable_region_lock(stock[i]), i >= count, "region %zu", i);
        if (i < count) {
            cr_assert_eq(resident_pages(data, STOCK_SIZE), 0);
        } else {
            cr_assert(pattern_holds(data, STOCK_SIZE, i));
            purgeable_region_unlock(stock[i]);
        }
    }
}

uint64_t threshold_above(uint64_t room)
{
    const uint64_t threshold = rss_bytes() + room;
    configure_number("rss_threshold", threshold);
    return threshold;
}
