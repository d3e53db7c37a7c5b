/* Keeps malloc from calling the library while the library is calling malloc. */
#ifndef BASE_DEPTH_H
#define BASE_DEPTH_H

#include "os/sync.h"

/* Above 0 while this thread is where the shim must not re-enter the library. */
extern THREAD_LOCAL unsigned library_depth;

#endif
