// Every form of new and delete.
#include <algorithm>
#include <new>
#include <vector>

#include "scenario.h"

// NOLINTBEGIN(clang-analyzer-*): it does not follow the sized forms, or failure.

// Not every compiler declares these unasked.
void operator delete(void *ptr, size_t size) noexcept;
void operator delete[](void *ptr, size_t size) noexcept;
void operator delete(void *ptr, size_t size, std::align_val_t alignment) noexcept;
void operator delete[](void *ptr, size_t size, std::align_val_t alignment) noexcept;

namespace
{

constexpr std::align_val_t wide{256};
constexpr size_t size = MIB;
int news, deletes, handler_calls;

void *aligned(void *ptr)
{
    REQUIRE(ptr && reinterpret_cast<uintptr_t>(ptr) % 256 == 0);
    return ptr;
}

void use_every_form()
{
    operator delete(operator new(size));
    operator delete(operator new(size), size);
    operator delete(operator new(size, std::nothrow), std::nothrow);
    operator delete[](operator new[](size));
    operator delete[](operator new[](size), size);
    operator delete[](operator new[](size, std::nothrow), std::nothrow);
    operator delete(aligned(operator new(size, wide)), wide);
    operator delete(aligned(operator new(size, wide)), size, wide);
    operator delete(aligned(operator new(size, wide, std::nothrow)), wide, std::nothrow);
    operator delete[](aligned(operator new[](size, wide)), wide);
    operator delete[](aligned(operator new[](size, wide)), size, wide);
    operator delete[](aligned(operator new[](size, wide, std::nothrow)), wide, std::nothrow);
}

template <typename Call> bool throws_bad_alloc(Call call)
{
    try {
        call();
    } catch (const std::bad_alloc &) {
        return true;
    }
    return false;
}

} // namespace

#ifdef OWN_OPERATORS
// With the offset, free would crash on one of these pointers, and this delete on one of malloc's.
[[gnu::noinline]] void *operator new(size_t bytes)
{
    news++;
    return touched(bytes + 16) + 16;
}

[[gnu::noinline]] void operator delete(void *ptr) noexcept
{
    deletes++;
    free(static_cast<char *>(ptr) - 16);
}
#endif

SCENARIO(print_calls_to_own_operators)
{
    news = deletes = 0;
    use_every_form();
    REQUIRE(mallinfo2().uordblks < size);
    printf("%d %d\n", news, deletes);
}

// Its buffer comes from a nothrow new, and goes to a plain delete.
SCENARIO(stable_sort)
{
    std::vector<int> numbers(100000);
    for (int round = 0; round < 3; round++) {
        std::generate(numbers.begin(), numbers.end(), rand);
        std::stable_sort(numbers.begin(), numbers.end());
        REQUIRE(std::is_sorted(numbers.begin(), numbers.end()));
    }
}

SCENARIO(failed_new_throws)
{
    static volatile size_t huge = SIZE_MAX / 4;
    REQUIRE(comes_from("_Znwm", "libpurgeable-preload"));
    REQUIRE(throws_bad_alloc([] { return operator new(huge); }));
    REQUIRE(throws_bad_alloc([] { return operator new[](huge, wide); }));
    REQUIRE(!operator new(huge, std::nothrow) && !operator new[](huge, wide, std::nothrow));
    std::set_new_handler([] {
        if (++handler_calls == 3)
            std::set_new_handler(nullptr);
    });
    REQUIRE(throws_bad_alloc([] { return operator new[](huge); }) && handler_calls == 3);
    std::set_new_handler([] { throw std::bad_alloc(); });
    REQUIRE(!operator new[](huge, std::nothrow) && !operator new(huge, wide, std::nothrow));
}

// NOLINTEND(clang-analyzer-*)
