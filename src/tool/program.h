/* Whether the loader will put the shim into a program. */
#ifndef TOOL_PROGRAM_H
#define TOOL_PROGRAM_H

/* Warns if it will not. The arguments are execvp's. What cannot be read gets no warning. */
void program_check(char *const *arguments);

#endif
