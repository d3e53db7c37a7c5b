"""PostgreSQL serves pgbench, and then reports to a pool of connections that stay open."""
import os
import re
import secrets
import shutil
import signal
import subprocess

from comparison import PATIENCE, WORKLOADS, HostTest, unprivileged
from harness import MIB

POOL = 3
SETTINGS = {"listen_addresses": "127.0.0.1", "unix_socket_directories": "", "fsync": "off",
            "shared_buffers": "32MB", "work_mem": "256MB", "jit": "off", "autovacuum": "off",
            "max_parallel_workers_per_gather": 0, "authentication_timeout": PATIENCE,
            "dynamic_shared_memory_type": "mmap"}


class PostgreSQL(HostTest):
    def install(self):
        """It finds its files relative to itself, and its user may not see the build tree."""
        shutil.copytree(self.package("POSTGRESQL_FILES") / "usr", self.directory / "usr",
                        ignore=shutil.ignore_patterns("bitcode", "locale", "man", "doc"))
        self.programs, = self.directory.glob("usr/lib/postgresql/*/bin")
        self.password = secrets.token_hex()

    def client(self, side, *command):
        return subprocess.Popen(
            command, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={"PATH": os.environ["PATH"], "PGHOST": "127.0.0.1", "PGPORT": str(self.ports[side]),
                 "PGUSER": "postgres", "PGPASSWORD": self.password})

    def pgbench(self, side, *arguments):
        with self.client(side, self.programs / "pgbench", *arguments) as client:
            report = client.communicate(timeout=PATIENCE)[0]
        self.assertEqual(client.returncode, 0, report)
        return report

    def start_server(self, side):
        (side.directory / "password").write_text(self.password)
        side.directory.chmod(0o700)
        side.hand_over()
        side.start([self.programs / "initdb", "--pgdata=data", "--no-sync", "--no-locale",
                    "--username=postgres", "--auth=scram-sha-256", "--pwfile=password"],
                   **unprivileged())
        side.process.communicate(timeout=PATIENCE)
        self.assertEqual(side.process.returncode, 0, side.log.read_text())
        side.start([self.programs / "postgres", "-D", "data", f"--port={self.ports[side]}",
                    *(f"--{name}={value}" for name, value in SETTINGS.items())],
                   signal.SIGINT, **unprivileged())
        side.wait_until(lambda: "ready to accept connections" in side.log.read_text())

    def serve(self, side):
        self.start_server(side)
        self.pgbench(side, "--initialize", "--scale=3")
        report = self.pgbench(side, "--client=4", "--transactions=400", "--random-seed=1")
        output = re.findall("actually processed: 1600/1600", report)
        self.assertTrue(output, report)
        for _ in range(POOL):
            session = self.client(side, "psql", "-XAtq", "-v", "ON_ERROR_STOP=1",
                                  "-f", WORKLOADS / "reports.sql", "-f", "-")
            self.addCleanup(session.communicate)
            output += iter(lambda: session.stdout.readline() or self.fail(output), "idle\n")
        self.assertIn("books balance|t\n", output)
        self.assertNotRegex(side.log.read_text(), "ERROR|FATAL|PANIC|WARNING")
        return output

    def test_postgresql(self):
        self.need("psql")
        self.install()
        self.ports = {side: self.reserve_port() for side in (self.glibc, self.shim)}
        self.compare("PostgreSQL, pgbench and reports", self.serve, processes=1 + POOL,
                     needs=32 * MIB)
