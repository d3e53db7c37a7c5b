"""Real programs do the same with and without the shim, under a threshold that they cross."""
import re
import shlex
import shutil
import socket
import sys

from harness import SHIM, ShimTest

WATCHED = {"rss_threshold": "6M", "offer_after": "10ms", "log": "debug"}
REPORT = re.compile(r"purgeable\[\d+\]: .*\n")

PYTHON = """
import hashlib, multiprocessing
from concurrent.futures import ThreadPoolExecutor

def digest(seed):
    blocks = [bytes([seed + i & 255]) * (1000 + 997 * i) for i in range(150)]
    return hashlib.sha256(b"".join(blocks[::3])).hexdigest()

if __name__ == "__main__":
    with ThreadPoolExecutor(4) as threads:
        print(list(threads.map(digest, range(12))))
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(2) as processes:
            print(processes.map(digest, range(6)))
"""

PERL = r"""
for my $round (1 .. 3) {
    my %table = map { ("key$_" => "v$round" x ($_ % 300)) } 1 .. 30000;
    print unpack("%32C*", join "", map { $table{$_} } sort keys %table), "\n";
}
"""

SQL = """
CREATE TABLE t AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 60000)
    SELECT i, printf('%0200d', i * 7919 % 60013) AS text FROM n;
CREATE INDEX by_text ON t(text);
DELETE FROM t WHERE i % 3 = 0;
VACUUM;
PRAGMA integrity_check;
SELECT count(*), sum(i), max(text) FROM t;
"""

NODE = """
const hash = require("crypto").createHash("sha256");
const zlib = require("zlib");
(async () => {
    for (let round = 0; round < 12; round++) {
        const packed = await require("util").promisify(zlib.gzip)(Buffer.alloc(3 << 20, round));
        hash.update(zlib.gunzipSync(packed));
    }
    console.log(hash.digest("hex"));
})();
"""

CPP = """
#include <iostream>
#include <map>
int main() {
    std::map<int, std::string> table;
    for (int i = 0; i < 20000; i++) table[i * 7 % 5003] += std::string(500, char('a' + i % 26));
    std::cout << table.size() << table[42].back() << std::endl;
}
"""


class RealPrograms(ShimTest):
    def watched(self):
        return {**WATCHED, "log_file": self.directory / "log"}

    def assert_reclaimed(self, log=""):
        """These programs reach the reclaimer only through the shim's malloc."""
        self.assertIn("reclaim (threshold)", log or (self.directory / "log").read_text())

    def compare(self, script, settings=None, **files):
        """Runs a bash script both ways. It must succeed, and print something."""
        for name, text in files.items():
            (self.directory / name).write_text(text)
        command = ["bash", "-euo", "pipefail", "-c", script]
        plain = self.execute(command, preload="")
        shimmed = self.execute(command, **(settings or self.watched()))
        self.assertTrue(plain.stdout)
        self.assertEqual(shimmed.stdout, plain.stdout)
        self.assertEqual(REPORT.sub("", shimmed.stderr), plain.stderr)
        self.assert_reclaimed("".join(REPORT.findall(shimmed.stderr)))

    def test_bash_pipelines(self):
        self.compare("""mapfile -t lines < <(seq 80000)
                        printf '%s\\n' "${lines[@]}" | rev | sort | uniq -c | tac | sha256sum
                        (exit 3) | cat || echo "${PIPESTATUS[@]}" """)

    def test_python_with_threads_and_multiprocessing(self):
        self.compare(f"{shlex.quote(sys.executable)} program", program=PYTHON)

    def test_perl(self):
        self.need("perl")
        self.compare("perl program", program=PERL)

    def test_sqlite(self):
        self.need("sqlite3")
        self.compare("sqlite3 :memory: <program", program=SQL)

    def test_git(self):
        self.need("git")
        self.compare("""export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
                        export GIT_{AUTHOR,COMMITTER}_{NAME=a,EMAIL=a@example.org}
                        export GIT_{AUTHOR,COMMITTER}_DATE=2020-01-01T00:00:00Z
                        rm -rf repository; git init -q -b main repository; cd repository
                        for version in 1 2 3; do
                            seq $version 150000 >data; git add data; git commit -qm $version
                        done
                        git gc -q; git fsck; git log -p | sha256sum""")

    def test_gcc(self):
        self.need("gcc")
        steps = "".join(f"if (x % {i}) x = g(x + {i});\n" for i in range(2, 1500))
        self.compare("gcc -c -x c source -o object; sha256sum object",
                     source=f"int g(int); int f(int x) {{ {steps} return x; }}")

    def test_gxx_and_what_it_builds(self):
        self.need("g++")
        self.compare("g++ -x c++ source -o program; sha256sum program; ./program", source=CPP)

    def test_xz_with_two_threads(self):
        self.need("xz")
        self.compare("""seq 400000 | xz -T2 -2 --block-size=512KiB >packed
                        sha256sum packed; xz -T2 -d <packed | sha256sum""")

    def test_node(self):
        self.need("node")
        self.compare("node program", program=NODE)

    def test_man(self):
        # man's seccomp filter lets its children open no log file. The strings enlarge their heap.
        self.need("man", "groff")
        strings = "".join(f".ds s{i} {'word ' * 200}\n" for i in range(6000))
        self.compare("MANWIDTH=80 man -l page | cat", WATCHED,
                     page=f".TH PAGE 1\n{strings}.SH NAME\npage \\- a test\n.PP\n\\*[s5999]\n")

    def test_stress_ng_verifies_malloc(self):
        self.need("stress-ng")
        self.compare("""stress-ng --malloc 1 --malloc-pthreads 2 --malloc-ops 10000 \\
                            --malloc-max 1024 --malloc-touch --verify >report 2>&1
                        grep -oE '(un)?successful run|fail:' report""")

    def serve_redis(self, **arguments):
        """Loads a server, saves in the background, and returns digests of memory and the dump."""
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = str(probe.getsockname()[1])
        log = self.directory / "redis.log"
        log.write_text("")
        server = self.start(["./redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "",
                             "--enable-debug-command", "yes", "--logfile", log], **arguments)
        self.eventually(lambda: "Ready to accept" in log.read_text() or server.poll() is not None)
        self.assertIsNone(server.poll(), log.read_text())

        def ask(*words):
            return self.execute(["redis-cli", "-h", "127.0.0.1", "-p", port, *words],
                                preload="").stdout

        with open(f"/proc/{server.pid}/maps") as maps:
            self.assertEqual(SHIM in maps.read(), arguments["preload"] == SHIM)
        ask("debug", "populate", "30000", "first", "700")
        self.execute(["redis-benchmark", "-h", "127.0.0.1", "-p", port, "-t", "lpush,incr,lpop",
                      "-n", "8000", "-P", "16", "-d", "500", "-c", "4", "-q"], preload="")
        saved = ask("debug", "digest")
        self.assertIn("started", ask("bgsave"))
        ask("debug", "populate", "10000", "second", "700")
        self.eventually(lambda: "rdb_bgsave_in_progress:0" in ask("info", "persistence"))
        self.assertIn("rdb_last_bgsave_status:ok", ask("info", "persistence"))
        grown = ask("debug", "digest")
        ask("debug", "reload", "nosave")
        self.assertEqual(ask("debug", "digest"), saved)
        ask("shutdown", "nosave")
        self.finish(server)
        (self.directory / "dump.rdb").unlink()
        return saved, grown

    def test_redis_through_a_load_and_a_bgsave(self):
        self.need("redis-check-rdb", "redis-cli", "redis-benchmark")
        # The one binary is the server when it is called by that name.
        (self.directory / "redis-server").symlink_to(shutil.which("redis-check-rdb"))
        self.assertEqual(self.serve_redis(preload=SHIM, **self.watched()),
                         self.serve_redis(preload=""))
        self.assert_reclaimed()
