#include "base/depth.h"

THREAD_LOCAL unsigned library_depth;
