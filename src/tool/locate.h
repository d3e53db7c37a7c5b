/* Where the shim is that belongs with this copy of the command. */
#ifndef TOOL_LOCATE_H
#define TOOL_LOCATE_H

#define SHIM_NAME "libpurgeable-preload.so"

/* Returns its absolute path, which the caller frees, or NULL. */
char *locate_shim(void);

#endif
