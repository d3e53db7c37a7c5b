#include "tool/locate.h"

#include <libgen.h>
#include <string.h>

#include "tool/command.h"

/* The build gives the configured directories. These are for tools that read the file alone. */
#ifndef BINDIR
#define BINDIR "/usr/local/bin"
#define LIBDIR "/usr/local/lib"
#endif

static char *library_in(const char *base, const char *directory, const char *name)
{
    char *const path = format_new("%s/%s/%s", base, directory, name);
    char *const found = realpath(path, NULL);
    free(path);
    return found;
}

/* Moves to the path's next component, and returns its length: 0 at the end. */
static size_t next_component(const char **path)
{
    *path += strspn(*path, "/");
    return strcspn(*path, "/");
}

/* Goes from `home` the way that leads from the configured bindir to the configured libdir. */
static char *library_beside(const char *home, const char *name)
{
    const char *from = BINDIR, *to = LIBDIR;
    size_t length;
    while ((length = next_component(&from)) > 0 && length == next_component(&to) &&
           strncmp(from, to, length) == 0) {
        from += length;
        to += length;
    }
    char *top = format_new("%s", home);
    for (; (length = next_component(&from)) > 0; from += length) {
        char *const above = format_new("%s/..", top);
        free(top);
        top = above;
    }
    char *const found = library_in(top, to, name);
    free(top);
    return found;
}

char *locate_library(const char *name)
{
    char *const self = realpath("/proc/self/exe", NULL);
    char *found = NULL;
    if (self) {
        const char *const home = dirname(self);
        /* In a build tree, libtool keeps the libraries here. */
        found = library_in(home, ".libs", name);
        if (!found)
            found = library_beside(home, name);
    }
    free(self);
    return found ? found : library_in("", LIBDIR, name);
}
