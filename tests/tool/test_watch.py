"""What the command does on a terminal, and purgeable stat --watch."""

import json
import os
import select
import signal
import subprocess
import termios

from harness import COMMAND, HANG, MIB, Case

LEAVE_SCREEN = "\033[?25h\033[?1049l"
COLOUR = r"\033\[[0-9;]*m"


class Terminal:
    """The command, running on a pseudo-terminal."""

    def __init__(self, *arguments, **env):
        self.ours, self.theirs = os.openpty()
        self.modes = termios.tcgetattr(self.theirs)
        self.seen = b""
        self.process = subprocess.Popen([COMMAND, *map(str, arguments)], stdin=self.theirs,
                                        stdout=self.theirs, env={"TERM": "xterm", **env})

    def until(self, text):
        """Returns the output up to the next appearance of the text."""
        for _ in range(2000):
            before, found, after = self.seen.partition(text.encode())
            if found:
                self.seen = after
                return before.decode()
            if not select.select([self.ours], [], [], HANG)[0]:
                break
            self.seen += os.read(self.ours, 1 << 16)
        raise TimeoutError(f"no {text!r} in {self.seen[-2000:]!r}")

    def close(self):
        self.process.kill()
        self.process.wait()
        os.close(self.ours)
        os.close(self.theirs)


class Watch(Case):
    def terminal(self, *arguments, **env):
        terminal = Terminal(*arguments, **env)
        self.addCleanup(terminal.close)
        return terminal

    def watch(self, subject, **env):
        return self.terminal("stat", "--watch", "--interval", "20ms", subject.pid, **env)

    def check_ending(self, terminal, status):
        terminal.until(LEAVE_SCREEN)
        self.assertEqual(terminal.process.wait(HANG), status)
        self.assertEqual(termios.tcgetattr(terminal.theirs), terminal.modes)

    def test_colour_needs_a_terminal_and_no_no_color(self):
        pid = self.subject().pid
        self.assertRegex(self.terminal("stat", pid).until("Regions"), COLOUR)
        self.assertRegex(self.terminal("stat", pid, NO_COLOR="").until("Regions"), COLOUR)
        for env in ({"NO_COLOR": "1"}, {"TERM": "dumb"}):
            self.assertNotIn("\033", self.terminal("stat", pid, **env).until("Regions"))

    def subject_near_threshold(self):
        """The chart leaves out a threshold that is far above RSS."""
        subject = self.subject(rss_threshold="32M")
        subject.order("locked", 8)
        return subject

    def test_the_chart_shows_rss_crossing_the_threshold(self):
        subject = self.subject_near_threshold()
        terminal = self.watch(subject, LC_ALL="C.UTF-8", NO_COLOR="1")
        frame = terminal.until("now")
        self.assertIn("32.0 MiB │────", frame)
        self.assertNotIn("╪", frame)
        self.assertNotRegex(frame, COLOUR)
        subject.order("locked", 48)
        terminal.until("─╪")

    def test_outside_a_utf8_locale_the_chart_is_ascii(self):
        frame = self.watch(self.subject_near_threshold(), LC_ALL="C").until("now")
        self.assertTrue(frame.isascii())
        self.assertIn("32.0 MiB |----", frame)

    def test_q_and_signals_give_the_terminal_back(self):
        subject = self.subject()
        terminal = self.watch(subject)
        terminal.until("now")
        self.assertNotEqual(termios.tcgetattr(terminal.theirs), terminal.modes)
        os.write(terminal.ours, b"q")
        self.check_ending(terminal, 0)

        terminal = self.watch(subject)
        terminal.until("now")
        terminal.process.terminate()
        self.check_ending(terminal, -signal.SIGTERM)

    def test_it_waits_for_the_reclaimer_and_ends_with_the_process(self):
        subject = self.idle_subject()
        terminal = self.watch(subject)
        terminal.until("has not started its reclaimer")
        subject.order("locked", 3)
        terminal.until("3.00 MiB locked")
        subject.stop()
        self.check_ending(terminal, 0)
        terminal.until("has ended")

    def test_into_a_pipe_it_prints_one_report_after_another(self):
        subject = self.subject()
        with subprocess.Popen([COMMAND, "stat", "--watch", "--json", "--interval=10ms",
                               str(subject.pid)], stdout=subprocess.PIPE) as process:
            try:
                for _ in range(3):
                    self.assertEqual(json.loads(process.stdout.readline())["locked_bytes"], MIB)
            finally:
                subject.stop()
            process.communicate(timeout=HANG)
        self.assertEqual(process.returncode, 0)
