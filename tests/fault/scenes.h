/* Between them these make every public call. Each accepts any clean failure, and frees all it made.
 */
#ifndef FAULT_SCENES_H
#define FAULT_SCENES_H

struct scene {
    const char *name;
    void (*play)(void);
};

/* It ends with a NULL name. */
extern const struct scene scenes[];

#endif
