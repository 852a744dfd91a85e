"""Numba's cache must not outlive anything that was compiled into a loop."""

from tests import forks

FILES = {
    "__init__.py": "",
    "first.py": "A = 1",
    "second.py": "B = 10",
    "third.py": "C = 100",
    "part.py": """
from deepspat_cli.cpu.native import inner
from .third import C

@inner
def part():
    return C
""",
    "loops.py": """
from deepspat_cli.cpu.native import loop
from package import second
from package.first import A
from package.part import part

@loop
def total():
    return A + second.B + part()
""",
}
SCRIPT = "from package.loops import total; print(total(), len(total.stats.cache_hits))"


def test_a_loop_is_compiled_again_when_a_constant_in_another_file_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    package = tmp_path / "package"
    package.mkdir()
    for name, source in FILES.items():
        (package / name).write_text(source)

    def total_and_cache_hits():
        result = forks.run(SCRIPT)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    assert total_and_cache_hits() == "111 0"
    assert total_and_cache_hits() == "111 1"
    for name, expected in [("first.py", "112 0"), ("second.py", "122 0"), ("third.py", "222 0")]:
        (package / name).write_text(FILES[name].replace("1", "2"))
        assert total_and_cache_hits() == expected
