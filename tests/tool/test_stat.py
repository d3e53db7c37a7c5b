"""purgeable stat, trim and set."""

import json
import os
import pathlib
import re
import signal
import subprocess
import unittest

from harness import (MIB, STRANGER, USER, Case, as_user, execute, names, needs_other_users,
                     purgeable)

PROMTOOL = os.environ.get("PROMTOOL")

# Each name, and how it appears in the plain output.
AWKWARD_NAMES = {
    b'quote" back\\slash} 100%41': 'quote" back\\\\slash} 100%41',
    b"line\nend ok\n": "line\\x0aend ok\\x0a",
    b"\x1b[2J\x07\t\r\x7f": "\\x1b[2J\\x07\\x09\\x0d\\x7f",
    "日本語 é 🙂".encode(): "日本語 é 🙂",
    "\u009b\u202e".encode(): "\\xc2\\x9b\\xe2\\x80\\xae",
    b"\xff\xc0\x80\xed\xa0\x80\xe6": "\\xff\\xc0\\x80\\xed\\xa0\\x80\\xe6",
    b"%s%n" * 63: "%s%n" * 63,
}


class Stat(Case):
    def awkward_subject(self):
        subject = self.subject(name='a"\\\n\x1b[1m')
        for name in [*AWKWARD_NAMES, b"", b"twin", b"twin"]:
            subject.order("cache", name.hex())
        return subject

    def test_json_has_every_counter_and_setting(self):
        subject = self.subject(rss_threshold="200M")
        subject.order("unlocked", 8)
        found = self.stat(subject)
        self.assertLessEqual(names("counter").keys(), found.keys())
        self.assertEqual(names("setting").keys(), found["settings"].keys())
        wanted = {"pid": subject.pid, "command": "subject", "locked_bytes": MIB,
                  "unlocked_bytes": 8 * MIB, "rss_threshold": 200 * MIB, "regions": 2}
        self.assertEqual({key: found[key] for key in wanted}, wanted)
        self.assertGreater(found["rss_bytes"], 9 * MIB)

    def test_plain_output_has_the_figures_and_the_source_of_the_threshold(self):
        subject = self.subject(rss_threshold="64M")
        subject.order("unlocked", 8)
        text = self.succeeds(purgeable("stat", subject.pid))
        for part in ("64.0 MiB, from the setting (rss_threshold=64M)", "% of the threshold",
                     "1.00 MiB locked, 8.00 MiB unlocked, 0 B offered",
                     "threshold 0, system 0, event 0, failure 0, request 0"):
            self.assertIn(part, text)
        self.assertRegex(self.succeeds(purgeable("stat", self.subject().pid)),
                         r"from the room left .* \(rss_threshold=auto\)")

    def test_it_shows_the_settings_that_are_not_defaults(self):
        self.assertRegex(purgeable("stat", self.subject(offer_after="auto").pid).stdout,
                         "Settings +the defaults\n")
        self.assertRegex(purgeable("stat", self.subject(heap_idle="3s", log="warn").pid).stdout,
                         "Settings +offer_after=off, heap_idle=3s\n")

    @needs_other_users
    def test_a_users_own_process_that_only_root_may_see_is_not_called_anothers(self):
        for subject in (self.subject(prefix=as_user(USER)), self.preloaded(as_user(USER))):
            subject.order("dumpable", 0)
            self.fails(purgeable("stat", subject.pid, prefix=as_user(USER)), 1,
                       "is yours, but only root")
            self.fails(purgeable("stat", subject.pid, prefix=as_user(STRANGER)), 1, "is not yours")

    def test_no_threshold_is_none_in_every_format(self):
        subject = self.subject(rss_threshold="off", system_pressure="off")
        self.assertIsNone(self.stat(subject)["rss_threshold"])
        self.assertRegex(purgeable("stat", subject.pid).stdout, "Threshold +none")
        metrics = purgeable("stat", "--prometheus", subject.pid).stdout
        self.assertIn("purgeable_rss_bytes{", metrics)
        self.assertNotIn("purgeable_rss_threshold", metrics)

    def test_each_cache_has_its_counters(self):
        subject = self.subject()
        subject.order("cache", b"thumbnails".hex())
        (cache,) = self.stat(subject)["caches"]
        self.assertEqual(cache.keys(), {"name", "serial", *names("cache_counter")})
        self.assertEqual([cache[key] for key in ("name", "entries", "hits", "misses", "cost")],
                         ["thumbnails", 1, 1, 2, 7])
        self.assertRegex(purgeable("stat", subject.pid).stdout, " 1 +2 +33% +0  thumbnails\n")

    def test_thousands_of_caches_are_all_reported(self):
        subject = self.subject()
        subject.order("empty_caches", 2000)
        self.assertEqual(len({cache["serial"] for cache in self.stat(subject)["caches"]}), 2000)

    def test_a_name_stays_text_in_every_format(self):
        subject = self.awkward_subject()
        outputs = [purgeable("stat", *flags, subject.pid, encoding=None).stdout.decode()
                   for flags in ([], ["--json"], ["--prometheus"])]
        for text in outputs:
            self.assertNotRegex(text, "[\0-\t\x0b-\x1f\x7f-\x9f\u202e]")
        plain, as_json, metrics = outputs
        parsed = [cache["name"] for cache in json.loads(as_json)["caches"]]
        for name, shown in AWKWARD_NAMES.items():
            self.assertIn(f"  {shown}\n", plain)
            self.assertIn(re.sub("[\udc80-\udcff]", "\ufffd",
                                 name.decode(errors="surrogateescape")), parsed)
        self.assertIn(r'cache="line\nend ok\n"} 1', metrics)
        self.assertIn(r'cache="quote\" back\\slash} 100%41"} 1', metrics)
        series = [line.rsplit(" ", 1)[0] for line in metrics.splitlines() if line[0] != "#"]
        self.assertEqual(len(series), len(set(series)))

    @unittest.skipUnless(PROMTOOL, "there is no promtool")
    def test_promtool_accepts_the_metrics(self):
        metrics = self.succeeds(purgeable("stat", "--prometheus", self.awkward_subject().pid))
        self.assertIn("# TYPE purgeable_cache_hits_total counter", metrics)
        self.assertIn("# TYPE purgeable_locked_bytes gauge", metrics)
        self.assertEqual(self.succeeds(execute([PROMTOOL, "check", "metrics"], input=metrics)), "")
        metrics = self.succeeds(
            purgeable("stat", "--prometheus", self.subject().pid, self.preloaded().pid))
        self.assertEqual(metrics.count("purgeable_pss_bytes{"), 2)
        self.assertEqual(self.succeeds(execute([PROMTOOL, "check", "metrics"], input=metrics)), "")

    @needs_other_users
    def test_with_no_pid_it_lists_the_users_processes_that_answer(self):
        user = as_user(USER)
        self.assertEqual(purgeable("stat", "--json", prefix=user).stdout, "[]\n")
        self.assertIn("No process", self.succeeds(purgeable("stat", prefix=user)))
        pids = {self.subject(prefix=user).pid for _ in range(2)}
        self.idle_subject(prefix=user)
        self.subject(prefix=as_user(STRANGER))
        self.subject(prefix=user, control="off")
        listed = json.loads(self.succeeds(purgeable("stat", "--json", prefix=user)))
        self.assertEqual({process["pid"] for process in listed}, pids)
        rows = purgeable("stat", prefix=user).stdout.splitlines()[1:]
        self.assertEqual({int(row.split()[0]) for row in rows}, pids)
        metrics = purgeable("stat", "--prometheus", prefix=user).stdout
        self.assertEqual((metrics.count("TYPE purgeable_rss_bytes "),
                          metrics.count("purgeable_rss_bytes{")), (1, 2))

    def test_before_the_reclaimer_starts_it_says_when_that_is(self):
        pid = self.idle_subject().pid
        for command in (["stat", pid], ["trim", pid], ["set", pid, "log=off"]):
            self.fails(purgeable(*command), 1,
                       f"purgeable: process {pid} has not started its reclaimer\n"
                       "purgeable: A thread starts at its first use of purgeable memory")
        self.assertEqual(os.listdir(f"/proc/{pid}/task"), [str(pid)])

    def test_a_process_without_the_library_and_one_that_has_ended_are_told_apart(self):
        with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
            self.fails(purgeable("stat", process.pid), 1, "does not use libpurgeable")
            process.stdin.close()
            os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
            self.fails(purgeable("stat", process.pid), 1, "does not exist")

    def test_a_stopped_process_is_not_waited_for(self):
        subject = self.subject()
        subject.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, subject.pid, os.WSTOPPED)
        self.fails(purgeable("stat", subject.pid), 1, "is stopped")


class Steer(Case):
    def test_trim_frees_the_size_or_all_that_is_unlocked(self):
        subject = self.subject()
        for _ in range(8):
            subject.order("unlocked", 4)
        self.assertRegex(self.succeeds(purgeable("trim", subject.pid, "10M")), r"^freed 1\d.\d MiB")
        self.assertIn(subject.order("stat", "unlocked_bytes"), range(16 * MIB, 24 * MIB + 1))
        self.succeeds(purgeable("trim", subject.pid))
        self.assertEqual([subject.order("stat", name)
                          for name in ("unlocked_bytes", "locked_bytes", "reclaims_request")],
                         [0, MIB, 2])

    def test_the_callbacks_of_a_trim_run_with_the_programs_descriptors(self):
        subject = self.subject()
        subject.order("object", 4)
        self.succeeds(purgeable("trim", subject.pid))
        self.assertEqual(subject.line(), "destroyed")

    def test_a_threshold_that_is_set_is_then_held(self):
        subject = self.subject()
        for _ in range(16):
            subject.order("unlocked", 4)
        self.succeeds(purgeable("set", subject.pid, "rss_threshold=40 MiB", "heap-idle=3s"))
        self.eventually(lambda: subject.order("stat", "rss_bytes") <= 40 * MIB)
        settings = self.stat(subject)["settings"]
        self.assertEqual((settings["rss_threshold"], settings["heap_idle"]), ("40M", "3s"))

    def test_set_echoes_the_old_and_the_new_values(self):
        self.assertEqual(
            self.succeeds(purgeable("set", self.subject(heap_idle="5s").pid, "heap_idle=3000ms",
                                    "rss_threshold=1024M")),
            "rss_threshold: auto -> 1G\nheap_idle: 5s -> 3s\n")

    def test_a_size_that_no_process_could_meet_is_taken_with_a_warning(self):
        subject = self.subject()
        for name in ("rss_threshold", "rss_target"):
            self.succeeds(purgeable("set", subject.pid, f"{name}=8M"))
            result = purgeable("set", subject.pid, f"{name}=512")
            self.assertEqual((result.returncode, result.stdout), (0, f"{name}: 8M -> 512\n"))
            self.assertIn(f"warning: {name}: no process can meet a size of 512 bytes",
                          result.stderr)
        self.assertEqual(self.stat(subject)["rss_threshold"], 512)

    def test_so_it_is_in_the_environment(self):
        log = self.scratch() / "log"
        subject = self.subject(rss_threshold=512, log_file=log)
        self.assertIn("PURGEABLE_RSS_THRESHOLD: no process can meet a size of 512 bytes",
                      log.read_text())
        self.assertEqual([self.stat(subject)[key] for key in ("rss_threshold", "misuses")],
                         [512, 0])

    def test_one_bad_assignment_changes_nothing(self):
        subject = self.subject()
        before = self.stat(subject)["settings"]
        log = self.scratch() / "log"
        for bad in ("interval=soon", "heap_huge_pages=on", f"log_file={log}"):
            self.fails(purgeable("set", subject.pid, "heap_idle=3s", bad), 2, bad.split("=")[0])
        self.assertEqual(self.stat(subject)["settings"], before)
        self.assertFalse(log.exists())

    def test_a_setting_that_closes_the_channel_is_sent_last(self):
        subject = self.subject()
        self.succeeds(purgeable("set", subject.pid, "background=off", "stats=off", "log=off"))
        tasks = pathlib.Path(f"/proc/{subject.pid}/task")
        self.eventually(lambda: len(list(tasks.iterdir())) == 1)
        subject.order("set", "background", "on")
        self.start_reclaimer(subject)
        self.assertEqual(self.stat(subject)["settings"]["log"], "off")
