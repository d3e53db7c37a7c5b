#include "tool/screen.h"

#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include "os/clock.h"
#include "os/numbers.h"

/* The alternate screen, no cursor and no wrapping; and the reverse. */
static const char enter_sequence[] = "\033[?1049h\033[?25l\033[?7l";
static const char leave_sequence[] = "\033[?7h\033[?25h\033[?1049l";

static const int handled[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
static struct sigaction previous_actions[COUNT_OF(handled)];

static struct termios original;
static bool has_keyboard;

/* This and its reverse also run in the signal handler. */
static void take_terminal(void)
{
    struct termios keys = original;
    keys.c_lflag &= ~(tcflag_t)(ICANON | ECHO);
    keys.c_cc[VMIN] = 1;
    if (has_keyboard)
        (void)tcsetattr(STDIN_FILENO, TCSANOW, &keys);
    (void)!write(STDOUT_FILENO, enter_sequence, strlen(enter_sequence));
}

static void return_terminal(void)
{
    (void)!write(STDOUT_FILENO, leave_sequence, strlen(leave_sequence));
    if (has_keyboard)
        (void)tcsetattr(STDIN_FILENO, TCSANOW, &original);
}

/* Lets the signal do what it would have done, with the terminal as it was. */
static void on_signal(int number)
{
    if (number == SIGWINCH)
        return;
    return_terminal();
    struct sigaction ours;
    sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, &ours);
    raise(number);
    sigaction(number, &ours, NULL);
    take_terminal();
}

void screen_open(void)
{
    has_keyboard = tcgetattr(STDIN_FILENO, &original) == 0;
    const struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_NODEFER | SA_RESTART};
    for (size_t i = 0; i < COUNT_OF(handled); i++) {
        sigaction(handled[i], NULL, &previous_actions[i]);
        if (previous_actions[i].sa_handler != SIG_IGN)
            sigaction(handled[i], &action, NULL);
    }
    /* A frame that arrives in one piece does not flicker. */
    static char buffer[1 << 16];
    setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
    take_terminal();
}

void screen_close(void)
{
    return_terminal();
    for (size_t i = 0; i < COUNT_OF(handled); i++)
        sigaction(handled[i], &previous_actions[i], NULL);
}

struct screen_size screen_size(void)
{
    struct winsize size;
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_col == 0 || size.ws_row == 0)
        return (struct screen_size){80, 24};
    return (struct screen_size){size.ws_col, size.ws_row};
}

void screen_show(const char *text)
{
    const size_t rows = screen_size().rows;
    for (size_t row = 1; row <= rows; row++) {
        const size_t length = strcspn(text, "\n");
        printf("\033[%zu;1H\033[K%.*s", row, (int)length, text);
        text += length + (text[length] != '\0');
    }
    fflush(stdout);
}

enum screen_event screen_wait(uint64_t deadline)
{
    struct pollfd keyboard = {.fd = has_keyboard ? STDIN_FILENO : -1, .events = POLLIN};
    const struct timespec timeout = clock_timespec(saturating_sub(deadline, clock_now()));
    const int ready = ppoll(&keyboard, 1, &timeout, NULL);
    if (ready <= 0)
        return ready == 0 ? SCREEN_TIME_UP : SCREEN_REDRAW;
    char key;
    return read(STDIN_FILENO, &key, 1) != 1 || key == 'q' ? SCREEN_QUIT : SCREEN_REDRAW;
}
