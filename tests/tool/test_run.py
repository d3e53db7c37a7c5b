"""purgeable run, doctor, and what all the subcommands share."""

import os
import pathlib
import re
import shutil
import signal
import subprocess

from harness import COMMAND, SHIM, STAGE, USER, Case, execute, names, needs_other_users, purgeable

LOADER = re.search(r"interpreter: (.*)]", execute(["readelf", "-l", COMMAND]).stdout)[1]


def flag(setting):
    return "--" + setting.replace("_", "-")


class Run(Case):
    def environment(self, *flags, **options):
        lines = self.succeeds(purgeable("run", *flags, "--", "env", "-0", **options)).split("\0")
        return dict(line.split("=", 1) for line in lines if line)

    def test_the_shim_is_loaded_and_gets_the_settings(self):
        result = purgeable("run", "--rss-threshold", "0.5G", "--stats", "--", "sh", "-c",
                           "cat /proc/$$/maps; exec /bin/true")
        self.assertIn(str(SHIM), result.stdout)
        self.assertIn(f"rss_threshold={512 << 20} ", result.stderr)

    def test_every_setting_has_a_flag_in_both_spellings_and_in_the_help(self):
        settings = names("setting")
        wanted = {f"PURGEABLE_{name.upper()}": value for name, value in settings.items()}
        apart = [word for name, value in settings.items() for word in (flag(name), value)]
        joined = [f"{flag(name)}={value}" for name, value in settings.items()]
        for flags in (apart, joined):
            self.assertLessEqual(wanted.items(), self.environment(*flags).items())
        for text in (purgeable("--help").stdout, purgeable("run", "--help").stdout):
            for name, default in settings.items():
                self.assertRegex(text, f"{flag(name)} .*default: {default}")

    def test_a_flag_overrides_its_variable_and_leaves_the_others(self):
        found = self.environment("--heap-idle", "3s",
                                 env={"PURGEABLE_HEAP_IDLE": "1s", "PURGEABLE_LOG": "off"})
        self.assertEqual((found["PURGEABLE_HEAP_IDLE"], found["PURGEABLE_LOG"]), ("3s", "off"))

    def test_a_log_file_is_passed_on_as_an_absolute_path(self):
        directory = self.scratch()
        found = self.environment("--log-file", "log", cwd=directory)
        self.assertEqual(found["PURGEABLE_LOG_FILE"], str(directory / "log"))

    def test_an_existing_preload_is_kept_and_the_shim_is_added_once(self):
        found = self.environment("--", COMMAND, "run", env={"LD_PRELOAD": "libm.so.6"})
        self.assertEqual(found["LD_PRELOAD"], f"{SHIM}:libm.so.6")

    def test_the_program_has_the_pid_the_arguments_the_status_and_the_signals(self):
        script = 'echo $$ "$@"; exit 42'
        with subprocess.Popen([COMMAND, "run", "sh", "-c", script, "sh", "--help", "--log=x"],
                              stdout=subprocess.PIPE, text=True) as process:
            self.assertEqual(process.stdout.read(), f"{process.pid} --help --log=x\n")
        self.assertEqual(process.returncode, 42)
        self.assertEqual(purgeable("run", "sh", "-c", "kill $$").returncode, -signal.SIGTERM)

    def test_a_bad_flag_stops_before_the_program(self):
        for flags, message in [(["--rss-threshold", "lots"], "a size such as"),
                               (["--rss-threshold"], "needs a value"),
                               (["--rss-threshold="], "bad value"),
                               (["--stats", "maybe"], "on or off"),
                               (["--rss-treshold", "1G"], "--rss-treshold"),
                               (["--" + "x" * 500], "no such flag"),
                               (["-"], "no such flag"),
                               (["--log-file", STAGE / "missing/log"], "cannot open")]:
            self.fails(purgeable("run", *flags, "--", "echo", "ran"), 2, message)

    def test_a_program_that_cannot_run_has_the_shells_status(self):
        self.fails(purgeable("run", "--", "no-such-program"), 127, "no-such-program")
        self.fails(purgeable("run", "--", STAGE), 126, "Permission denied")

    def test_a_static_program_gets_a_warning_also_as_an_interpreter(self):
        directory = self.scratch()
        if execute(["cc", "-static", "-xc", "-", "-o", directory / "static"],
                   input="int main(void) { return 7; }").returncode:
            self.skipTest("there is no static libc")
        (directory / "script").write_text(f"#! {directory}/static -x\n")
        (directory / "script").chmod(0o755)
        for program in ("static", "script"):
            self.fails(purgeable("run", program, env={"PATH": f"/nowhere:{directory}"}), 7,
                       "static is statically linked")
        self.assertIn("static is statically linked", purgeable(
            "run", LOADER, "--library-path", directory, directory / "static").stderr)

    def test_a_static_pie_program_gets_a_warning(self):
        program = self.scratch() / "program"
        if execute(["cc", "-static-pie", "-xc", "-", "-o", program],
                   input="int main(void) { return 7; }").returncode:
            self.skipTest("there is no static libc")
        self.fails(purgeable("run", program), 7, "is statically linked")

    def test_the_loader_is_not_taken_for_a_static_program(self):
        self.assertIn(str(SHIM), self.succeeds(
            purgeable("run", "--", LOADER, shutil.which("cat"), "/proc/self/maps")))

    @needs_other_users
    def test_set_uid_gets_a_warning_exactly_when_the_shim_is_left_out(self):
        program = shutil.copy(shutil.which("cat"), self.scratch())
        for owner in (0, USER):
            os.chown(program, owner, -1)
            os.chmod(program, 0o4755)
            result = purgeable("run", program, "/proc/self/maps")
            self.assertEqual(result.returncode, 0)
            self.assertNotEqual("is set-uid" in result.stderr, str(SHIM) in result.stdout)

    def moved_to(self, name):
        directory = self.scratch() / name
        shutil.copytree(SHIM.parent, directory / SHIM.parent.name)
        return pathlib.Path(shutil.copy(COMMAND, directory))

    def test_the_shim_is_found_through_a_link_and_under_a_name_with_a_space(self):
        command = self.moved_to("two words")
        link = self.scratch() / "link"
        link.symlink_to(command)
        maps = self.succeeds(execute([link, "run", "cat", "/proc/self/maps"]))
        self.assertIn(f"{command.parent}/.libs/{SHIM.name}", maps)

    def test_a_shim_that_cannot_be_preloaded_stops_the_run(self):
        self.fails(execute([self.moved_to("a:b"), "run", "echo", "ran"]), 125, "a:b")


class Usage(Case):
    def test_help_and_version_go_to_stdout(self):
        self.assertRegex(self.succeeds(purgeable("--version")), r"\Apurgeable \d+\.\d+\.\d+\n\Z")
        for command in ("run", "stat", "trim", "set", "doctor"):
            self.assertIn(f"purgeable {command}", self.succeeds(purgeable("--help")))
            self.assertIn(f"purgeable {command}", self.succeeds(purgeable(command, "-h")))

    def test_a_mistake_has_status_2(self):
        pid = self.idle_subject().pid
        for line in ["", "frobnicate", "run", "run --", "stat x", "stat 0", "stat 4294967297",
                     f"stat {pid},", f"stat --all {pid}", "stat --tree", "trim --tree",
                     f"trim {pid} 1M {pid}", f"trim {pid} -1", "set --tree log=off",
                     f"stat --jsn {pid}", f"stat --json --prometheus {pid}",
                     f"stat --watch --prometheus {pid}", f"stat --interval 1s {pid}",
                     f"stat {pid} --watch --interval", f"stat {pid} --watch --interval=0", "trim",
                     f"trim {pid} lots", f"trim {pid} 1M 2M", f"set {pid}", f"set {pid} log",
                     f"set {pid} log=loud", f"set {pid} colour=on", "doctor who"]:
            self.fails(purgeable(*line.split()), 2, "--help")

    def test_output_that_cannot_be_written_is_a_failure(self):
        self.fails(execute(["sh", "-c", '"$0" --version >/dev/full', COMMAND]), 1, "cannot write")

    def test_the_command_needs_neither_library_nor_jemalloc(self):
        dynamic = self.succeeds(execute(["readelf", "-d", COMMAND]))
        self.assertIn("libc.so", dynamic)
        self.assertNotRegex(dynamic, r"\[lib(purgeable|jemalloc)")


class Doctor(Case):
    def setUp(self):
        lines = self.succeeds(purgeable("doctor")).splitlines()
        self.rows = dict(re.split(" {2,}", line, maxsplit=1) for line in lines)

    def test_it_agrees_with_the_kernel(self):
        self.assertEqual(self.rows["Shim"], str(SHIM))
        self.assertRegex(self.rows["MADV_FREE"], "^yes")
        self.assertRegex(self.rows["cgroup"], "^(v1|v2|none)")
        no_swap = re.search(r"SwapTotal: +0 ", pathlib.Path("/proc/meminfo").read_text())
        self.assertEqual(self.rows["Swap"].startswith("none"), bool(no_swap))
        has_psi = execute(["cat", "/proc/pressure/memory"]).returncode == 0
        self.assertEqual(self.rows["PSI"].startswith("yes"), has_psi)
        modes = execute(["cat", "/sys/kernel/mm/transparent_hugepage/enabled"]).stdout
        self.assertIn(f"[{self.rows['THP'].split(':')[0]}]", modes or "[not available]")

    def test_auto_is_what_a_process_comes_to(self):
        amount, unit = self.rows["auto threshold"].split(":")[0].split()
        predicted = float(amount) * 1024 ** ["B", "KiB", "MiB", "GiB", "TiB"].index(unit)
        # Free memory moves between the two readings.
        self.assertAlmostEqual(predicted / self.stat(self.subject())["rss_threshold"], 1, delta=0.5)
