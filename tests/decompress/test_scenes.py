"""The scenes of scenes_*.c, with the library alone and beside the shim."""
import re
from pathlib import Path

from harness import BUILD, DECOMPRESS, SHIM, ShimTest

SCENES = BUILD / "tests/decompress/scenes"
NAMES = [name for source in Path(__file__).parent.glob("scenes_*.c")
         for name in re.findall(r"^SCENARIO\((\w+)\)", source.read_text(), re.M)]
# These are about concurrency and the reclaimer, which the shim has a part in.
WITH_SHIM = ("forks_in_mid_stream", "agrees_among_threads_while_pressure_evicts", "threshold_holds",
             "large_blocks_that_do_not_fit_are_not_stored_again_and_again",
             "child_keeps_a_small_cache_and_not_a_large_one", "thread_steps_aside_for_unshare",
             "thread_steps_aside_for_a_daemon_that_keeps_one_capability")


class Scenes(ShimTest):
    def test_with_no_thread(self):
        for name in ("threshold_holds", "callbacks_do_not_run_inside_a_codec"):
            with self.subTest(name):
                self.execute([SCENES, name], preload=DECOMPRESS, background="off")


def add(title, name, preload):
    def test(self):
        self.execute([SCENES, name], preload=preload)
    setattr(Scenes, f"test_{title}", test)


for each in NAMES:
    add(each, each, DECOMPRESS)
for each in WITH_SHIM:
    add(f"{each}_under_the_shim", each, f"{SHIM}:{DECOMPRESS}")
