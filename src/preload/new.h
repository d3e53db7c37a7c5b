/* What operator new needs to hear of. */
#ifndef PRELOAD_NEW_H
#define PRELOAD_NEW_H

/* Says that a library is about to be loaded, which may bring the C++ runtime. errno is not kept. */
void operators_expect_runtime(void);

#endif
