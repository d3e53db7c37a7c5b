/* Where the libraries are that belong with this copy of the command. */
#ifndef TOOL_LOCATE_H
#define TOOL_LOCATE_H

#define SHIM_NAME "libpurgeable-preload.so"
#define DECOMPRESS_NAME "libpurgeable-decompress.so"

/* Returns its absolute path, which the caller frees, or NULL. */
char *locate_library(const char *name);

#endif
