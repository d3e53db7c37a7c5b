"""The channel: who gets in, what it withstands, and what the program sees of it."""

import concurrent.futures
import ctypes
import os
import pathlib
import random
import re
import resource
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

from harness import (COMMAND, HANG, MIB, STAGE, STRANGER, USER, Case, as_user, needs,
                     needs_other_users, purgeable, receive_all)

DENIED = b"end denied\n"
NOBODY = 65534


@needs_other_users
class Access(Case):
    def admits(self, subject, uid):
        reply = self.ask(subject, b"stat\n", uid)
        self.assertTrue(reply == DENIED or reply.endswith(b"end ok\n"), reply)
        return reply != DENIED

    def test_the_same_user_and_root_get_in(self):
        subject = self.subject(prefix=as_user(USER))
        self.assertEqual(self.stat(subject, prefix=as_user(USER))["locked_bytes"], MIB)
        self.assertEqual(self.stat(subject)["locked_bytes"], MIB)

    def test_another_user_can_neither_read_nor_steer(self):
        for prefix in (as_user(USER), ()):
            subject = self.subject(prefix=prefix)
            subject.order("unlocked", 4)
            before = self.stat(subject)
            for request in (b"stat\n", b"trim 99999999\n", b"set heap_idle 1s\n"):
                self.assertEqual(self.ask(subject, request, STRANGER), DENIED)
            for command in ("stat", "trim"):
                self.fails(purgeable(command, subject.pid, prefix=as_user(STRANGER)), 1,
                           "permission denied")
            after = self.stat(subject)
            for key in ("unlocked_bytes", "settings"):
                self.assertEqual(after[key], before[key])

    def test_only_root_gets_into_a_process_that_is_not_dumpable(self):
        subject = self.subject(prefix=as_user(USER))
        self.assertTrue(self.admits(subject, USER))
        subject.order("dumpable", 0)
        self.assertEqual((self.admits(subject, USER), self.admits(subject, 0)), (False, True))

    def test_only_root_gets_into_a_set_uid_process_even_if_it_is_dumpable(self):
        program = shutil.copy(STAGE / "subject", self.scratch())
        os.chown(program, USER, -1)
        os.chmod(program, 0o4755)
        subject = self.idle_subject(program=program)
        if not subject.is_running or f"\t{USER}\t" not in pathlib.Path(
                f"/proc/{subject.pid}/status").read_text():
            self.skipTest("a set-uid program cannot run from here")
        subject.order("dumpable", 1)
        self.start_reclaimer(subject)
        self.assertEqual((self.admits(subject, USER), self.admits(subject, 0)), (False, True))

    @needs(*as_user(USER), "unshare", "--user")
    def test_users_that_a_namespace_does_not_map_are_not_taken_for_its_own(self):
        for mapping in ([], [f"--map-user={NOBODY}"]):
            subject = self.subject(prefix=[*as_user(USER), "unshare", "--user", *mapping])
            self.assertFalse(self.admits(subject, STRANGER))
        subject = self.subject(prefix=[*as_user(USER), "unshare", "--map-root-user"])
        self.assertEqual((self.admits(subject, STRANGER), self.admits(subject, USER)),
                         (False, True))

    def test_the_overflow_uid_is_an_ordinary_user_where_all_are_mapped(self):
        if "4294967295" not in pathlib.Path("/proc/self/uid_map").read_text():
            self.skipTest("this is a user namespace")
        self.assertTrue(self.admits(self.subject(prefix=as_user(NOBODY)), NOBODY))

    @needs("unshare", "--pid", "--net", "--fork")
    def test_root_reaches_into_other_namespaces(self):
        for size, flags in enumerate((["--net"], ["--net", "--pid"]), 1):
            subject = self.idle_subject(prefix=["unshare", *flags, "--fork", "--kill-child"])
            subject.pid = int(pathlib.Path(
                f"/proc/{subject.pid}/task/{subject.pid}/children").read_text())
            self.start_reclaimer(subject)
            subject.order("unlocked", size)
            self.assertEqual(self.stat(subject)["unlocked_bytes"], size * MIB)

    @needs_other_users
    @needs("unshare", "--net")
    def test_another_user_is_told_that_it_is_in_another_namespace(self):
        subject = self.subject(prefix=["unshare", "--net"])
        self.stat(subject)
        self.fails(purgeable("stat", subject.pid, prefix=as_user(USER)), 1, "network namespace")


class Robustness(Case):
    def test_each_bad_request_gets_its_verdict(self):
        subject = self.subject()
        for request, verdict in [
                (b"", "bad_request"), (b"\n", "bad_request"), (b"stat", "bad_request"),
                (b"stat\0\n", "bad_request"), (b"stat x\n", "bad_request"),
                (b"trim\n", "bad_request"), (b"trim -1\n", "bad_request"),
                (b"set\n", "bad_request"), (b"set log\n", "bad_request"),
                (b"x" * 255 + b"\n", "bad_request"), (b"x" * MIB, "bad_request"),
                (b"set colour on\n", "bad_name"), (b"set log %n\n", "bad_value"),
                (b"set heap_huge_pages on\n", "fixed")]:
            self.assertEqual(self.ask(subject, request), f"end {verdict}\n".encode(), request[:40])

    def test_it_cannot_be_made_to_write_a_file(self):
        subject = self.subject()
        log = self.scratch() / "log"
        self.assertEqual(self.ask(subject, f"set log_file {log}\n".encode()), b"end fixed\n")
        self.assertFalse(log.exists())

    def test_garbage_changes_nothing_logs_nothing_and_leaks_nothing(self):
        log = self.scratch() / "log"
        subject = self.subject(log_file=log)
        before = self.stat(subject)["settings"]
        generator = random.Random(1)
        for _ in range(300):
            start = generator.choice([b"", b"set ", b"set rss_target x", b"trim x", b"stat "])
            reply = self.ask(subject, start + generator.randbytes(generator.randrange(400)) + b"\n")
            self.assertRegex(reply, rb"\Aend bad_\w+\n\Z")
        self.assertEqual((self.stat(subject)["settings"], log.read_text()), (before, ""))
        self.eventually(lambda: len(subject.sockets()) == 1)

    def test_a_request_may_arrive_in_pieces(self):
        connection = self.connect(self.eventually(self.subject().address))
        for byte in b"trim 0\n":
            connection.send(bytes([byte]))
            time.sleep(0.002)
        self.assertEqual(receive_all(connection), b"freed 0\nend ok\n")

    def test_stalled_clients_stop_neither_other_clients_nor_the_reclaimer(self):
        subject = self.subject()
        subject.order("empty_caches", 1000)
        subject.order("unlocked", 48)
        address = self.eventually(subject.address)
        # A reply with this many caches does not fit in the socket.
        for request in [b"", b"sta"] * 40 + [b"stat\n"] * 8:
            self.connect(address).send(request)
        self.succeeds(purgeable("set", subject.pid, "rss_threshold=40M"))
        self.eventually(lambda: subject.order("stat", "unlocked_bytes") == 0)

    def test_a_stalled_client_is_dropped(self):
        connection = self.connect(self.eventually(self.subject().address))
        self.assertEqual(receive_all(connection), b"end busy\n")

    def test_many_clients_at_once_are_each_served_once(self):
        subject = self.subject()
        with concurrent.futures.ThreadPoolExecutor(32) as pool:
            for result in pool.map(lambda _: purgeable("trim", subject.pid), range(64)):
                self.succeeds(result)
        self.assertEqual(subject.order("stat", "reclaims_request"), 64)

    def test_the_request_of_a_client_that_has_given_up_is_not_carried_out(self):
        subject = self.subject()
        address = self.eventually(subject.address)
        subject.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, subject.pid, os.WSTOPPED)
        with self.connect(address) as connection:
            connection.send(b"trim 1\n")
        subject.process.send_signal(signal.SIGCONT)
        self.assertTrue(self.ask(subject, b"trim 0\n").endswith(b"end ok\n"))
        self.assertEqual(subject.order("stat", "reclaims_request"), 0)

    def test_descriptors_cannot_be_sent_in(self):
        subject = self.subject()
        address = self.eventually(subject.address)
        with open(self.scratch() / "gift", "w") as gift:
            connection = self.connect(address)
            try:
                socket.send_fds(connection, [b"trim 0\n"], [gift.fileno()])
                self.assertEqual(receive_all(connection), b"freed 0\nend ok\n")
            except PermissionError:
                self.stat(subject)
            self.assertNotIn(gift.name, subject.descriptors())

    def test_with_no_descriptor_to_spare_the_watcher_rests_and_then_answers(self):
        subject = self.subject()
        address = self.eventually(subject.address)
        # Enough for the array that the watcher polls, but not for a full house of clients.
        limits = resource.prlimit(subject.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(subject.pid, resource.RLIMIT_NOFILE, (12, limits[1]))
        connections = [self.connect(address) for _ in range(8)]
        (watcher,) = set(os.listdir(f"/proc/{subject.pid}/task")) - {str(subject.pid)}
        status = pathlib.Path(f"/proc/{subject.pid}/task/{watcher}/status")
        time.sleep(0.05)
        states = [re.search(r"State:\t(.)", status.read_text())[1] for _ in range(50)]
        self.assertIn("S", states)
        resource.prlimit(subject.pid, resource.RLIMIT_NOFILE, limits)
        connections[-1].send(b"trim 0\n")
        self.assertEqual(receive_all(connections[-1]), b"freed 0\nend ok\n")


class Presence(Case):
    def test_the_program_has_no_new_descriptor_and_may_close_them_all(self):
        subject = self.subject()
        self.connect(self.eventually(subject.address))
        self.assertEqual(sorted(os.listdir(f"/proc/{subject.pid}/fd")), ["0", "1", "2"])
        subject.order("close", 3)
        self.assertEqual(self.stat(subject)["locked_bytes"], MIB)

    def test_it_takes_no_signal_and_has_one_socket_that_ends_with_the_process(self):
        subject = self.subject()
        address = self.eventually(subject.address)
        self.assertEqual(len(subject.sockets()), 1)
        caught = re.search(r"SigCgt:\t(\w+)", pathlib.Path(f"/proc/{subject.pid}/status")
                           .read_text())[1]
        glibcs_own = 3 << 31
        self.assertEqual(int(caught, 16) & ~glibcs_own, 0)
        subject.stop()
        self.assertNotIn(address[1:], pathlib.Path("/proc/net/unix").read_bytes())

    def test_control_turns_it_off_and_on(self):
        subject = self.subject(control="off")
        self.fails(purgeable("stat", subject.pid), 1, "control is off")
        self.assertEqual(subject.sockets(), set())
        subject.order("set", "control", "on")
        waiting = self.connect(self.eventually(subject.address))
        self.succeeds(purgeable("set", subject.pid, "control=off"))
        self.assertEqual(receive_all(waiting), b"")
        self.eventually(lambda: not subject.sockets())

    def test_a_forked_child_gets_a_channel_of_its_own_once_it_needs_one(self):
        subject = self.subject()
        parent = subject.pid
        self.connect(self.eventually(subject.address))
        subject.pid = subject.order("fork")
        self.fails(purgeable("stat", subject.pid), 1, "has not started")
        self.assertEqual(subject.sockets(), set())
        self.start_reclaimer(subject)
        self.assertEqual(self.stat(subject)["locked_bytes"], 2 * MIB)
        subject.pid = parent
        self.assertEqual(self.stat(subject)["locked_bytes"], MIB)

    def test_it_answers_after_the_main_thread_has_ended_and_lets_the_process_end(self):
        subject = self.subject()
        subject.order("end_main")
        status = pathlib.Path(f"/proc/{subject.pid}/status")
        self.eventually(lambda: "zombie" in status.read_text())
        self.assertEqual(self.stat(subject)["locked_bytes"], MIB)
        subject.process.stdin.close()
        self.assertEqual(subject.process.wait(HANG), 0)


class Impostors(Case):
    def listen_as(self, pid):
        listener = socket.socket(socket.AF_UNIX)
        self.addCleanup(listener.close)
        listener.bind(f"\0purgeable/{pid}/{random.getrandbits(64):016x}")
        listener.listen(64)
        listener.settimeout(HANG)
        return listener

    def test_a_socket_with_the_right_name_in_the_wrong_process_is_told_nothing(self):
        subject = self.subject(control="off")
        impostor = self.listen_as(subject.pid)
        self.fails(purgeable("trim", subject.pid), 1, "not listening")
        with impostor.accept()[0] as connection:
            self.assertEqual(receive_all(connection), b"")
        subject.order("set", "control", "on")
        self.eventually(subject.address)
        self.assertEqual(self.stat(subject)["locked_bytes"], MIB)

    def run_against(self, reply, command="trim", operands=(), later=()):
        """Poses as the watcher of this very process. `later` are replies to further requests."""
        self.requests = []
        listener = self.listen_as(os.getpid())
        named = threading.Event()

        def serve():
            set_name = 15
            ctypes.CDLL(None).prctl(set_name, b"purgeable")
            named.set()
            with listener:
                for each in (reply, *later):
                    with listener.accept()[0] as connection:
                        self.requests.append(connection.recv(256))
                        connection.sendall(each)

        thread = threading.Thread(target=serve)
        thread.start()
        self.addCleanup(thread.join)
        named.wait()
        return purgeable(*command.split(), os.getpid(), *operands)

    def churn(self, statements, prefix=()):
        """Runs a Python program that has printed a line, and returns its pid."""
        program = f"import ctypes, os, threading\nlibc = ctypes.CDLL(None)\n{statements}"
        process = subprocess.Popen([*prefix, sys.executable, "-uc", program],
                                   stdout=subprocess.PIPE)
        self.addCleanup(process.communicate)
        self.addCleanup(process.kill)
        process.stdout.readline()
        return process.pid

    def test_a_process_whose_watcher_is_just_ending_is_not_called_gone(self):
        pid = self.churn("""print()
while True:
    thread = threading.Thread(target=libc.prctl, args=(15, b"purgeable"))
    thread.start()
    thread.join()""")
        for _ in range(150):
            self.assertNotIn("does not exist", purgeable("trim", pid).stderr)

    def test_nor_is_one_misread_whose_threads_come_and_go_after_main(self):
        pid = self.churn("""def churn():
    print()
    while True:
        thread = threading.Thread(target=int)
        thread.start()
        thread.join()
threading.Thread(target=churn).start()
libc.pthread_exit(0)""", [COMMAND, "run", "--"])
        for _ in range(150):
            self.fails(purgeable("trim", pid), 1, "has not started")

    def test_children_that_are_ending_are_passed_over(self):
        pid = self.churn("""slow_to_unmap = [bytes(400) for _ in range(40000)]
print()
while True:
    for child in [os.fork() or os._exit(0) for _ in range(4)]:
        os.waitpid(child, 0)""", [COMMAND, "run", "--"])
        for _ in range(150):
            self.assertNotRegex(purgeable("stat", "--json", "--tree", pid).stdout,
                                '"(denied|no_library|unused)"')

    def test_settings_go_back_if_an_earlier_release_refuses_a_value(self):
        result = self.run_against(
            b"setting rss_threshold 2G\nsetting offer_after 1s\nend ok\n", "set",
            ["rss_threshold=1G", "offer_after=auto"],
            [b"end ok\n", b"end bad_value\n", b"end ok\n"])
        self.assertEqual(result.returncode, 1)
        self.assertIn("refuses offer_after=auto", result.stderr)
        self.assertEqual(self.requests[-1], b"set rss_threshold 2G\n")

    def test_names_from_a_later_release_are_passed_over(self):
        text = self.succeeds(self.run_against(
            b"novelty\nnovelty a b\ncounter novelty x\ncounter rss_bytes 5 more\n"
            b"setting novelty on\ncache 1 a%20b more\ncache_counter novelty 1\nend ok more\n",
            "stat --json"))
        for part in ('"rss_bytes": 5,', '"regions": null', '"settings": {}', '"name": "a b"'):
            self.assertIn(part, text)

    def test_a_broken_reply_is_a_failure(self):
        for reply in (b"", b"freed 1\n", b"freed 1\nend ok", b"freed x\nend ok\n", b"\0end ok\n",
                      b"cache_counter hits 1\nend ok\n", b"cache x\nend ok\n"):
            self.fails(self.run_against(reply), 1, "cut short or malformed")
        self.fails(self.run_against(b"end novelty\n"), 1, "did not understand")
