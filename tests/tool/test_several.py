"""The command on several processes, on a tree of them, and on those that have no thread."""

import json
import re
import subprocess

from harness import (COMMAND, HANG, LIBRARIES, MIB, USER, Case, as_user, needs_other_users,
                     purgeable)


def by_pid(result):
    return {process["pid"]: process for process in json.loads(result)}


class Tree(Case):
    def service(self):
        """A small master with no thread, two workers that have one, and a worker that is idle."""
        master = self.preloaded()
        return master, [master.order("worker", size) for size in (8, 16, 0)]

    def unlocked(self, *pids):
        found = by_pid(self.succeeds(purgeable("stat", "--json", "--tree", *pids)))
        return [process["unlocked_bytes"] for process in found.values()]

    def test_the_master_alone_points_to_its_descendants(self):
        master, _ = self.service()
        for command in (["stat"], ["trim"], ["set", "log=off"]):
            result = purgeable(command[0], master.pid, *command[1:])
            self.fails(result, 1, "Its heap is small")
            self.fails(result, 1, "2 of its descendants have a reclaimer: add --tree")

    def test_stat_has_each_descendant_once(self):
        master, workers = self.service()
        self.service()
        found = by_pid(self.succeeds(purgeable("stat", "--json", "--tree", workers[1], master.pid)))
        self.assertEqual(
            {pid: (process["unlocked_bytes"], process["unreachable"], process["background_thread"])
             for pid, process in found.items()},
            {master.pid: (None, "small_heap", 0), workers[0]: (8 * MIB, None, 1),
             workers[1]: (16 * MIB, None, 1), workers[2]: (None, "forked", 0)})
        self.assertEqual(found[workers[2]].keys(), found[workers[0]].keys())
        self.assertEqual(found[workers[2]]["parent"], master.pid)
        self.assertRegex(purgeable("stat", "--tree", workers[1], master.pid).stdout,
                         " 4 processes\n")

    def test_it_reaches_through_a_process_without_the_library(self):
        subject = self.subject_under_a_shell()
        text = self.succeeds(purgeable("stat", "--tree", subject.process.pid))
        self.assertRegex(text, rf"{subject.process.pid} .* no library +sh\n *{subject.pid} ")
        self.assertRegex(self.succeeds(purgeable("trim", "--tree", subject.process.pid)),
                         rf"\A{subject.pid}: freed")

    def subject_under_a_shell(self):
        subject = self.idle_subject(prefix=["sh", "-c", '"$@"; exit', "sh"])
        with open(f"/proc/{subject.pid}/task/{subject.pid}/children") as children:
            subject.pid = int(children.read())
        self.start_reclaimer(subject)
        return subject

    def test_the_total_counts_a_shared_page_once(self):
        master = self.preloaded()
        master.order("blocks", 8192, 8)
        for _ in range(3):
            master.order("worker", 0)
        found = by_pid(purgeable("stat", "--json", "--tree", master.pid).stdout).values()
        self.assertGreater(sum(process["rss_bytes"] for process in found), 256 * MIB)
        self.assertIn(sum(process["pss_bytes"] for process in found), range(64 * MIB, 80 * MIB))
        total = re.search(r"total +(\S+)M ", purgeable("stat", "--tree", master.pid).stdout)
        self.assertTrue(64 <= float(total[1]) < 80, total)

    def test_trim_reaches_all_that_have_a_thread(self):
        master, workers = self.service()
        result = purgeable("trim", "--tree", master.pid)
        self.assertEqual(result.returncode, 0)
        self.assertIn("2 processes have no thread", result.stderr)
        self.assertRegex(result.stdout, rf"{workers[0]}: freed 8.*\n{workers[1]}: freed 16.*\n")
        before, after = re.search(r"total: (\S+) MiB of PSS before, (\S+) MiB after",
                                  result.stdout).groups()
        self.assertAlmostEqual(float(before) - float(after), 24, delta=2)
        self.assertEqual(self.unlocked(master.pid), [None, 0, 0, None])

    def test_set_reaches_all_that_have_a_thread(self):
        master, workers = self.service()
        result = purgeable("set", "--tree", master.pid, "heap_idle=3s")
        self.assertEqual((result.returncode, result.stdout), (0, "".join(
            f"{pid}: heap_idle: 10s -> 3s\n" for pid in workers[:2])))
        self.assertIn("2 processes have no thread", result.stderr)

    def test_a_tree_in_which_nothing_can_be_done_is_a_failure(self):
        self.fails(purgeable("set", "--tree", self.preloaded().pid, "log=off"), 1,
                   "1 process has no thread")

    def test_a_watch_sees_new_workers_and_ends_with_the_master(self):
        master = self.preloaded()
        with subprocess.Popen([COMMAND, "stat", "--watch", "--json", "--interval=10ms", "--tree",
                               str(master.pid)], stdout=subprocess.PIPE) as process:
            try:
                self.assertEqual(list(by_pid(process.stdout.readline())), [master.pid])
                worker = master.order("worker", 1)
                self.eventually(lambda: worker in by_pid(process.stdout.readline()))
            finally:
                master.stop()
            process.communicate(timeout=HANG)
        self.assertEqual(process.returncode, 0)


class Several(Case):
    def two(self):
        subjects = [self.subject(), self.subject()]
        for subject in subjects:
            for _ in range(4):
                subject.order("unlocked", 4)
        return subjects

    def left(self, subjects):
        return [subject.order("stat", "unlocked_bytes") // MIB for subject in subjects]

    def test_pids_are_written_with_commas_or_spaces(self):
        first, second = subjects = self.two()
        for pids in ([f"{first.pid},{second.pid}"], [first.pid, second.pid],
                     [f"{first.pid} {second.pid}\n"]):
            self.assertEqual(list(by_pid(self.succeeds(purgeable("stat", "--json", *pids)))),
                             [first.pid, second.pid])
            self.assertEqual(self.succeeds(purgeable("set", *pids, "log=off")).count("->"), 2)
            self.succeeds(purgeable("trim", *pids, "3M"))
        self.assertEqual(self.left(subjects), [4, 4])

    def test_a_bare_number_after_one_pid_stays_a_size(self):
        first, second = subjects = self.two()
        result = purgeable("trim", first.pid, second.pid)
        self.assertEqual(result.returncode, 0)
        self.assertIn(f"taking {second.pid} for a size in bytes", result.stderr)
        self.assertEqual(self.left(subjects)[1], 16)

    def test_a_size_in_bytes_is_not_taken_for_a_pid(self):
        first, second = subjects = self.two()
        self.succeeds(purgeable("trim", "--tree", first.pid, 4 * MIB + 1))
        self.succeeds(purgeable("trim", f"{first.pid},{second.pid}", 4 * MIB + 1))
        self.fails(purgeable("trim", first.pid, second.pid, 4 * MIB + 1), 2, "give it a unit")
        self.assertEqual(self.left(subjects), [0, 8])

    def test_one_that_cannot_be_reached_fails_the_command_but_stops_no_other(self):
        subjects = self.two()
        gone = self.idle_subject()
        gone.stop()
        pids = [subjects[0].pid, gone.pid, subjects[1].pid]
        for command in (["stat", "--json"], ["trim"]):
            result = purgeable(*command, *pids)
            self.assertEqual((result.returncode, result.stderr),
                             (1, f"purgeable: process {gone.pid} does not exist\n"))
            self.assertIn(str(subjects[1].pid), result.stdout)
        self.assertEqual(self.left(subjects), [0, 0])


class NoThread(Case):
    def test_a_child_without_the_shim_is_told_when_it_gets_one(self):
        self.fails(purgeable("stat", self.subject().order("worker", 0)), 1,
                   "If it was forked, it keeps what it inherited")

    @needs_other_users
    def test_the_listing_has_preloaded_processes_with_the_reason(self):
        user = as_user(USER)
        small, mapped = self.preloaded(user), self.preloaded(user)
        mapped.order("private", 128)
        reader = self.idle_subject(
            prefix=[*user, "env", f"LD_PRELOAD={LIBRARIES}/libpurgeable-decompress.so"])
        reasons = {reader.pid: ("unused", "decompressed 1 MiB"),
                   small.pid: ("small_heap", "heap is small"),
                   mapped.pid: ("unknown", "has much memory"),
                   small.order("worker", 0): ("forked", "was forked"),
                   self.preloaded(user, background="no").pid: ("background_off", "background=off")}
        found = by_pid(self.succeeds(purgeable("stat", "--json", "--all", prefix=user)))
        self.assertEqual({pid: process["unreachable"] for pid, process in found.items()},
                         {pid: word for pid, (word, _) in reasons.items()})
        self.assertEqual(purgeable("stat", "--json", prefix=user).stdout, "[]\n")

        table, notes = self.succeeds(purgeable("stat", prefix=user)).split("\n\n")
        notes = re.split(r"\(\d\) ", " ".join(notes.split()))
        self.assertRegex(table, rf"{mapped.pid}  1[23]\dM")
        for pid, (_, phrase) in reasons.items():
            number = re.search(rf"^ *{pid} .* no thread +subject \((\d)\)$", table, re.M)[1]
            self.assertIn(phrase, notes[int(number)])
