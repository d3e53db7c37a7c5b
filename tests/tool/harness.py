"""What the tests of the command share. They talk only to processes that they have started."""

import atexit
import functools
import json
import os
import pathlib
import select
import shutil
import socket
import subprocess
import tempfile
import time
import unittest

ROOT = pathlib.Path(__file__).resolve().parents[2]
BUILD = pathlib.Path(os.environ.get("BUILD_DIR", ROOT / "build/default"))
MIB = 1 << 20
HANG = 20  # Seconds that only a hang would take.

# Numbers with no account, and with no processes but those of this run.
USER = 3_000_000 + 2 * os.getpid()
STRANGER = USER + 1

# Other users may not be able to reach the checkout, so everything runs from a copy.
STAGE = pathlib.Path(tempfile.mkdtemp(prefix="purgeable-tool-")).resolve()
atexit.register(shutil.rmtree, STAGE)
STAGE.chmod(0o755)
LIBRARIES = STAGE / ".libs"
LIBRARIES.mkdir()
for name in ("purgeable", "tests/tool/subject"):
    shutil.copy(BUILD / name, STAGE)
for name in ("libpurgeable.so.1", "libpurgeable-preload.so", "libpurgeable-decompress.so"):
    shutil.copy(BUILD / ".libs" / name, LIBRARIES)
for path in STAGE.rglob("*"):
    path.chmod(0o755)
COMMAND = STAGE / "purgeable"
SHIM = LIBRARIES / "libpurgeable-preload.so"


def as_user(uid):
    """The words that run a command under another uid."""
    return ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", "--"]


def execute(words, env=None, **options):
    options = {"capture_output": True, "encoding": "utf-8", "timeout": 6 * HANG, **options}
    return subprocess.run([str(word) for word in words], env={**os.environ, **(env or {})},
                          **options)


def purgeable(*arguments, prefix=(), **options):
    return execute([*prefix, COMMAND, *arguments], **options)


def needs(*prefix):
    """Skips a test unless a command can be run behind these words."""
    return unittest.skipUnless(execute([*prefix, "true"]).returncode == 0,
                               f"{' '.join(prefix)} does not work here")


needs_other_users = needs(*as_user(USER))


@functools.cache
def names(kind):
    """The library's settings with their defaults, or its counters."""
    rows = map(str.split, execute([BUILD / "tests/tool/names"], check=True).stdout.splitlines())
    return {name: default for row_kind, name, default in rows if row_kind == kind}


def receive_all(connection):
    data = b""
    try:
        while chunk := connection.recv(1 << 16):
            data += chunk
    except ConnectionResetError:
        pass
    return data


class Subject:
    """A running subject.c."""

    def __init__(self, prefix=(), name="subject", program=STAGE / "subject", **settings):
        env = {f"PURGEABLE_{key.upper()}": str(value)
               for key, value in {"offer_after": "off", **settings}.items()}
        self.process = subprocess.Popen(
            [*prefix, program, name], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0,
            env={**os.environ, "LD_LIBRARY_PATH": str(LIBRARIES), **env})
        self.pid = self.process.pid
        self.is_running = bool(self.line())

    def line(self):
        if not select.select([self.process.stdout], [], [], HANG)[0]:
            raise TimeoutError("the subject says nothing")
        return self.process.stdout.readline().decode().strip()

    def order(self, *words):
        self.process.stdin.write(" ".join(map(str, words)).encode() + b"\n")
        return int(self.line())

    def descriptors(self):
        """What all its threads have open."""
        links = set()
        for path in pathlib.Path(f"/proc/{self.pid}/task").glob("*/fd/*"):
            try:
                links.add(os.readlink(path))
            except FileNotFoundError:
                pass
        return links

    def sockets(self):
        return {link[8:-1] for link in self.descriptors() if link.startswith("socket:[")}

    def address(self):
        """The name of the socket that it has open, or None."""
        inodes = self.sockets()
        for row in map(bytes.split, pathlib.Path("/proc/net/unix").read_bytes().splitlines()):
            if len(row) == 8 and row[6].decode() in inodes and row[7].startswith(b"@"):
                return b"\0" + row[7][1:]
        return None

    def stop(self):
        self.process.kill()
        self.process.stdin.close()
        self.process.stdout.close()
        self.process.wait()


class Case(unittest.TestCase):
    def scratch(self):
        return pathlib.Path(tempfile.mkdtemp(dir=STAGE))

    def eventually(self, condition):
        deadline = time.monotonic() + HANG
        while not (result := condition()):
            self.assertLess(time.monotonic(), deadline, "it never came true")
            time.sleep(0.005)
        return result

    def idle_subject(self, **options):
        subject = Subject(**options)
        self.addCleanup(subject.stop)
        return subject

    def start_reclaimer(self, subject):
        subject.order("locked", 1)
        tasks = pathlib.Path(f"/proc/{subject.pid}/task")
        self.eventually(lambda: b"purgeable\n" in [p.read_bytes() for p in tasks.glob("*/comm")])

    def subject(self, **options):
        """A subject that has 1 MiB locked, and so a reclaimer."""
        subject = self.idle_subject(**options)
        self.start_reclaimer(subject)
        return subject

    def preloaded(self, prefix=(), **options):
        """A subject under the shim, with a small heap."""
        return self.idle_subject(prefix=[*prefix, COMMAND, "run", "--"], **options)

    def connect(self, address, uid=None):
        connection = socket.socket(socket.AF_UNIX)
        self.addCleanup(connection.close)
        own = os.geteuid()
        os.seteuid(own if uid is None else uid)
        try:
            connection.connect(address)
        finally:
            os.seteuid(own)
        connection.settimeout(HANG)
        return connection

    def ask(self, subject, request, uid=None):
        """Sends the bytes as they are, and returns the reply."""
        with self.connect(self.eventually(subject.address), uid) as connection:
            try:
                connection.sendall(request)
                connection.shutdown(socket.SHUT_WR)
            except (BrokenPipeError, ConnectionResetError):
                pass
            return receive_all(connection)

    def succeeds(self, result):
        self.assertEqual((result.returncode, result.stderr), (0, ""), result.args)
        return result.stdout

    def fails(self, result, status, message):
        self.assertEqual((result.returncode, result.stdout), (status, ""), result)
        self.assertIn(message, result.stderr)

    def stat(self, subject, **options):
        return json.loads(self.succeeds(purgeable("stat", "--json", subject.pid, **options)))
