/* Whether the loader will put the shim into a program. */
#ifndef TOOL_PROGRAM_H
#define TOOL_PROGRAM_H

/* Warns if it will not. `name` is looked for as execvp does. What cannot be read gets no warning.
 */
void program_check(const char *name);

#endif
