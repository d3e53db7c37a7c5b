"""PHP with forked workers, and Ruby with threads."""
from comparison import WORKLOADS, HostTest
from harness import MIB


class Interpreters(HostTest):
    def compare_script(self, title, command, **expected):
        self.need(command[0])
        self.compare(title, lambda side: side.run_until_idle(command), **expected)
        self.assertEqual(self.shim.log.read_text(), self.glibc.log.read_text())

    def test_php(self):
        self.compare_script("PHP, XML into SQLite, 2 workers", ["php", WORKLOADS / "import.php"],
                            processes=3, needs=40 * MIB)

    def test_ruby(self):
        self.compare_script("Ruby, JSON on 4 threads", ["ruby", WORKLOADS / "export.rb"],
                            processes=1, needs=200 * MIB)
