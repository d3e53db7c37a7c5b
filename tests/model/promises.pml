/*
 * A promise is a flag that turns its checks on. With -DONLY=promise the others are off, which is
 * how a broken variant is shown to fail for the reason that it was written for.
 */
#ifdef ONLY
#define PROMISE(name) bool name = false
#define choose_promises() ONLY = true
#else
#define PROMISE(name) bool name = true
#define choose_promises() skip
#endif
#define check(promise, condition) assert(!promise || (condition))
