#include "keeper/books.h"

struct patience keeper_patience;
_Atomic uint64_t keeper_returned, keeper_reused;
