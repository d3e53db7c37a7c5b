"""Real programs at ordinary work. Each function makes its input, and returns the command."""
import random
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from allocators import BUILD


def python(_: Path) -> list[str]:
    return [sys.executable, "-c", """
import json
rows = [{"id": i, "name": f"user{i}", "text": "lorem ipsum " * (i % 100)} for i in range(25000)]
for _ in range(3):
    rows = json.loads(json.dumps(rows))
print(len(rows))
"""]


def perl(_: Path) -> list[str]:
    return ["perl", "-e", """
for my $round (1 .. 2) {
    my %table = map { ("key$_" => [$_, "v" x ($_ % 200)]) } 1 .. 100000;
    print length(join ",", map { $table{$_}[1] } sort keys %table), "\\n";
}
"""]


def sqlite(_: Path) -> list[str]:
    return ["sqlite3", ":memory:", """
CREATE TABLE t AS
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200000)
    SELECT i, printf('%0100d', i * 7919 % 200003) AS text FROM n;
CREATE INDEX by_text ON t(text);
SELECT count(*), sum(length(g)) FROM (SELECT group_concat(text) AS g FROM t GROUP BY i % 1000);
"""]


def compiler(scratch: Path) -> list[str]:
    source = scratch / "index.cpp"
    source.write_text("""
#include <algorithm>
#include <map>
#include <string>
#include <vector>
std::map<std::string, std::vector<int>> make_index(std::vector<std::string> words) {
    std::sort(words.begin(), words.end());
    std::map<std::string, std::vector<int>> index;
    for (const auto &word : words) index[word].push_back(int(index.size()));
    return index;
}
""")
    return ["g++", "-O2", "-S", "-o", "/dev/null", str(source)]


def write_lines(path: Path, count: int, changed_every: int = 0) -> None:
    """Line by line, since a child's peak RSS is never reported as less than its parent's."""
    numbers = random.Random(1)
    with path.open("w") as file:
        for line in range(count):
            changed = changed_every and line % changed_every == 0
            file.write(f"{numbers.getrandbits(128):032x}{' changed' if changed else ''}\n")


def git(scratch: Path) -> list[str]:
    command = ["git", "-C", str(scratch), "-c", "user.name=a", "-c", "user.email=a@example.org",
               "-c", "commit.gpgSign=false"]
    subprocess.run([*command, "init", "-q"], check=True)
    for version in range(6):
        write_lines(scratch / "data", 150000, 5000 + version)
        subprocess.run([*command, "add", "data"], check=True)
        subprocess.run([*command, "commit", "-q", "-m", str(version)], check=True)
    return [*command, "log", "--stat", "--format=%s"]


def sort(scratch: Path) -> list[str]:
    write_lines(scratch / "lines", 800000)
    return ["sort", "--parallel=1", "-o", "/dev/null", str(scratch / "lines")]


WORKLOADS: dict[str, tuple[str, Callable[[Path], list[str]]]] = {
    "python3": ("python3, JSON round trips", python),
    "perl": ("perl, hashes of arrays", perl),
    "sqlite3": ("sqlite3, index and group in memory", sqlite),
    "g++": ("g++ -O2, one file", compiler),
    "git": ("git log --stat", git),
    "sort": ("sort, 800,000 lines", sort),
}

RUBY = """
require "json"
4.times.map { |thread| Thread.new {
  3.times { |round|
    count = 15000 + 5000 * ((thread + round) % 4)
    rows = (1..count).map { |i| { id: i, text: "lorem ipsum " * (i % 150) } }
    JSON.parse(JSON.generate(rows))
  } } }.each(&:join)
"""
READ = 'head -c 300000000 /dev/zero | "$0" -c "import sys; sys.stdin.buffer.read()"'
LOSSES_PROGRAM = str(BUILD / "tests/bench/shim/losses")

# Work on which keeping freed pages could lose.
LOSSES: dict[str, tuple[str, list[str]]] = {
    "growth": ("A buffer grows to 300 MiB by realloc", [LOSSES_PROGRAM, "growth"]),
    "regrowth": ("A buffer grows to 1–8 MiB, again and again", [LOSSES_PROGRAM, "regrowth"]),
    "growths": ("8 threads grow buffers to 2–20 MiB", [LOSSES_PROGRAM, "growths"]),
    "read": ("python3 reads 300 MB from a pipe", ["sh", "-c", READ, sys.executable]),
    "passing": ("8 threads pass buffers of 8–64 MiB round", [LOSSES_PROGRAM, "passing"]),
    "phases": ("Five phases of 200 MiB each", [LOSSES_PROGRAM, "phases"]),
    "ruby": ("ruby, JSON on 4 threads", ["ruby", "-e", RUBY]),
    "prefork": ("A prefork server with 8 workers", [LOSSES_PROGRAM, "prefork"]),
}
