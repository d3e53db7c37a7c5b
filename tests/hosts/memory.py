"""The memory of a tree of processes."""
import contextlib
import re
from pathlib import Path

GONE = (FileNotFoundError, ProcessLookupError)


def family(ancestor):
    """A process and its living descendants, parents first."""
    children = {}
    for path in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(*GONE, PermissionError):
            state, parent = (path / "stat").read_bytes().rpartition(b")")[2].split()[:2]
            if state != b"Z":
                children.setdefault(int(parent), []).append(int(path.name))
    members = [ancestor]
    for member in members:
        members += sorted(children.get(member, []))
    return members


def sizes(pid, file):
    text = Path(f"/proc/{pid}/{file}").read_text(errors="replace")
    return {name: int(size) << 10 for name, size in re.findall(r"^(\w+):\s+(\d+) kB$", text, re.M)}


def forget_peak(pid):
    """A child's peak starts as its parent's size, and would count the parent's pages again."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")


class Meter:
    """Counts anonymous and shared memory, offered pages included, and a page that several
    processes map only once. Pages of files are left out: other programs share them.

    The peak is the most that the processes of one look would have held, had each been at its own
    peak. The kernel records those, so a look need not be well timed, and the result does not
    depend on which processes happened to run together.
    """

    def __init__(self, ancestor):
        self.ancestor = ancestor
        self.peak = self.total = self.largest = 0

    def look(self):
        shares, private, fallen = [], [], []
        members = family(self.ancestor)
        for pid in members:
            with contextlib.suppress(*GONE):
                status, rollup = sizes(pid, "status"), sizes(pid, "smaps_rollup")
                if status and rollup:
                    shares.append(rollup["Pss_Anon"] + rollup["Pss_Shmem"])
                    private.append(rollup["Anonymous"])
                    fallen.append(status["VmHWM"] - status["VmRSS"])
        if family(self.ancestor) != members:
            return self.look()  # The shares changed while they were being read.
        self.total, self.largest = sum(shares), max(private, default=0)
        self.peak = max(self.peak, self.total + sum(fallen))
