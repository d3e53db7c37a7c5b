#include "cache/stripes/quota.h"

/* A lease takes this share of what is left, so leases shrink to nothing as the limit comes near. */
#define LEASE_SHARE 256

bool quota_extend(struct quota *quota, uint64_t *lease, uint64_t needed)
{
    const uint64_t limit = atomic_load(&quota->limit), missing = needed - *lease;
    uint64_t granted = atomic_load(&quota->granted), extra;
    do {
        const uint64_t left = saturating_sub(limit ? limit : UINT64_MAX, granted);
        if (left < missing)
            return false;
        extra = (left - missing) / LEASE_SHARE;
    } while (!atomic_compare_exchange_weak(&quota->granted, &granted, granted + missing + extra));
    if (extra > 0 && atomic_load(&quota->is_tight))
        atomic_store(&quota->is_tight, false);
    *lease += missing + extra;
    return true;
}
