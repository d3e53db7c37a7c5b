#include "heap/witness.h"

#include <stdatomic.h>
#include <string.h>

#include "base/log.h"
#include "heap/span.h"
#include "os/numbers.h"
#include "os/pages.h"
#include "os/residency.h"

enum treatment {
    LEAVE,
    OFFER,
    DROP
};

/* Neighbouring pages that get the same treatment, and so one system call. */
struct run {
    char *start;
    size_t size;
    enum treatment treatment;
};

static uint16_t find_witness(const char *page, size_t size)
{
    const uint64_t *const words = (const uint64_t *)(const void *)page;
    for (size_t i = 0; i < size / sizeof *words; i++) {
        if (words[i] != 0)
            return (uint16_t)(i + 1);
    }
    return 0;
}

static bool finish_run(const struct run *run)
{
    if (run->treatment == OFFER)
        return pages_offer(run->start, run->size);
    return run->treatment == LEAVE || pages_drop(run->start, run->size);
}

bool witness_can_offer(char *start, size_t pages)
{
    static atomic_flag told = ATOMIC_FLAG_INIT;
    if (!pages_can_offer()) {
        if (!atomic_flag_test_and_set(&told))
            log_line(LOG_INFO, "this kernel has no MADV_FREE: only the library discards");
        return false;
    }
    return pages > 0 && span_can_drop(start, pages * page_size());
}

bool witness_offer(char *start, size_t pages, uint64_t spared, uint16_t *witnesses)
{
    const size_t size = page_size();
    unsigned char resident[RESIDENCY_BATCH];
    struct run run = {.start = start, .treatment = LEAVE};
    for (size_t i = 0; i < pages; i++) {
        char *const page = start + i * size;
        /* Reading an untouched page would map it. If the kernel will not say, all are read. */
        if (i % RESIDENCY_BATCH == 0 &&
            !residency_read(page, min_u64(pages - i, RESIDENCY_BATCH), resident))
            memset(resident, 1, sizeof resident);

        enum treatment treatment = LEAVE;
        if ((resident[i % RESIDENCY_BATCH] & 1) && !(i < 64 && (spared >> i & 1))) {
            witnesses[i] = find_witness(page, size);
            treatment = witnesses[i] ? OFFER : DROP;
        }
        if (treatment != run.treatment) {
            if (!finish_run(&run))
                return false;
            run = (struct run){.start = page, .treatment = treatment};
        }
        run.size += size;
    }
    return finish_run(&run);
}

static size_t witness_offset(size_t page, size_t size, uint16_t witness)
{
    return page * size + (size_t)(witness - 1) * sizeof(uint64_t);
}

bool witness_take_back(char *start, size_t pages, const uint16_t *witnesses)
{
    const size_t size = page_size();
    for (size_t i = 0; i < pages; i++) {
        if (witnesses[i] == 0)
            continue;
        /* Volatile, so that no compiler turns a write that changes nothing into a load. */
        volatile _Atomic uint64_t *const word =
            (volatile _Atomic uint64_t *)(void *)(start + witness_offset(i, size, witnesses[i]));
        /* The first swap only fetches the value. A load would do, but would make the processor
         * mark the page twice, as read and then as written, and that is most of the cost. */
        uint64_t value = 0;
        if (atomic_compare_exchange_strong(word, &value, 0) ||
            !atomic_compare_exchange_strong(word, &value, value))
            return false;
    }
    return true;
}

bool witness_all_present(const char *start, size_t pages, const uint16_t *witnesses)
{
    const size_t size = page_size();
    for (size_t i = 0; i < pages; i++) {
        if (witnesses[i] != 0 &&
            *(const volatile uint64_t *)(const void *)(start +
                                                       witness_offset(i, size, witnesses[i])) == 0)
            return false;
    }
    return true;
}
