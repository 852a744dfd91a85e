import json
import os
import pty
import shutil
import subprocess
import sys
from unittest.mock import Mock

import pytest
from typer.testing import CliRunner

import deepspat_cli
from deepspat_cli.cli.app import app
from deepspat_cli.workflows.doctor import Case
from tests import forks
from tests.cases import ROOT, deepspat, overrides_for

DEMO = ROOT / "configs" / "demo.yaml"
MAIN = "from deepspat_cli.cli.app import main; main()"
QUICK = [f"--set={override}" for override in [*overrides_for("field"), "warp.space=[]"]]


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.mark.parametrize(("system", "warned"), [("Windows", True), ("Linux", False)])
def test_windows_users_are_pointed_to_wsl(system, warned, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: system)
    result = invoke("fit", DEMO, "--dry-run")
    assert result.exit_code == 0
    assert ("WSL" in result.stderr) == warned


def test_help_imports_neither_tensorflow_nor_numpy():
    result = deepspat("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0
    assert "typer" in result.stderr
    assert "tensorflow" not in result.stderr
    assert "numpy" not in result.stderr


def test_light_commands_never_import_tensorflow():
    commands = [
        ["schema"],
        ["init", str(ROOT / "data/field.csv")],
        ["fit", str(DEMO), "--dry-run"],
        ["fit", str(DEMO), "--set", "model.slover=nngp"],
    ]
    code = f"""
import sys
from deepspat_cli.cli.app import main
statuses = []
for arguments in {commands}:
    sys.argv[1:] = arguments
    try:
        main()
    except SystemExit as end:
        statuses.append(end.code)
print(statuses)
"""
    command = [sys.executable, "-X", "importtime", "-c", code]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.splitlines()[-1] == "[0, 0, 0, 2]"
    assert "typer" in result.stderr
    assert "numpy" in result.stderr
    assert "tensorflow" not in result.stderr


def test_a_batch_job_with_no_home_prints_results_and_no_chatter(tmp_path, monkeypatch):
    for name, value in {"HOME": "/dev/null", "LC_ALL": "C", "PYTHONIOENCODING": "ascii"}.items():
        monkeypatch.setenv(name, value)
    result = deepspat("fit", DEMO, *QUICK, "--out", tmp_path / "ü")
    assert result.returncode == 0
    assert "rmspe" in result.stdout
    first, *others = result.stderr.splitlines()
    assert first.startswith("Gaussian process")
    assert all(" steps, objective " in line for line in others)
    unloaded = "import sys; assert 'matplotlib' not in sys.modules"  # it looks for a home on import
    summary = forks.run(f"{unloaded}; {MAIN}", "summarize", tmp_path / "ü")
    assert (summary.returncode, summary.stderr) == (0, "")


def test_the_inner_workings_are_for_verbose_and_the_end_of_the_report(run, tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", Mock())  # only the words matter here
    folder = shutil.copytree(run.path, tmp_path / "run")
    changes = [f"--set={change}" for change in overrides_for("field")]
    for command in (["fit", DEMO, *changes, "--resume", "--out", folder], ["summarize", folder]):
        plain, verbose = (invoke(*command, *flags).stdout for flags in ([], ["--verbose"]))
        assert plain.startswith("Verdict")
        assert f"wrote {folder}" in plain
        for word in ("nugget", "objective", "device"):
            assert word not in plain
            assert word in verbose
    page = (folder / "summary" / "report.html").read_text()
    results, last_section = page.rsplit("<h2>", 1)
    assert last_section.startswith("Inner workings")
    assert "objective" in last_section
    assert "objective" not in results


def test_a_terminal_gets_a_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    reader, writer = pty.openpty()
    process = forks.start(MAIN, "fit", DEMO, *QUICK, "--out", tmp_path, stderr=writer)
    os.close(writer)
    shown = b""
    with pytest.raises(OSError, match="Input/output"):  # how a terminal ends
        while True:
            shown += os.read(reader, 4096)
    process.join()
    assert process.exitcode == 0, shown.decode()
    assert "━" in shown.decode()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.yaml"], "absent.yaml"),
        (["fit", DEMO, "--set", "data.response=[bold]"], "bold"),
        (["fit", DEMO, "--set", "model.slover=nngp"], "solver"),
        (["predict", ROOT, "--grid", "3,3"], "not a run folder"),
        (["predict", ROOT, "--grid", "3x3"], "200,100"),
        (["predict", ROOT], "--at FILE"),
        (["predict", ROOT, "--grid", "3,3", "--out", "x.txt"], ".parquet"),
        (["simulate", DEMO, "--conditional"], "run folder"),
        (["summarize", ROOT, "--reference", "north"], "give coordinates"),
        (["sweep", DEMO], "sweep section"),
        (["sweep", DEMO, "--cluster", "condor"], "slurm"),
    ],
)
def test_bad_input_is_status_2_with_a_cure(arguments, message):
    result = invoke(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert "Traceback" not in result.stderr


def test_a_surprise_is_status_1_and_shows_its_traceback_only_on_request(monkeypatch):
    monkeypatch.setattr(deepspat_cli, "schema", lambda: 1 / 0)
    monkeypatch.setattr(sys, "excepthook", sys.__excepthook__)
    plain, *debugged = invoke("schema"), invoke("schema", "--debug"), invoke("--debug", "schema")
    assert plain.exit_code == 1
    assert "Traceback" not in plain.stderr
    assert all("Traceback" in result.stderr for result in debugged)


def test_names_are_not_markup(tmp_path):
    path = tmp_path / "[red]a[blink].csv"
    path.write_bytes((ROOT / "data/field.csv").read_bytes())
    result = invoke("fit", DEMO, "--dry-run", f"--set=data.path='{path}'")
    assert path.name in result.stdout


def test_without_out_a_table_is_printed_as_csv(run):
    lines = invoke("predict", run.path, "--grid", "3,2").stdout.splitlines()
    assert (len(lines), lines[0].count(",")) == (7, 8)


def test_the_schema_describes_every_model_and_layer():
    definitions = json.loads(invoke("schema").stdout)["$defs"]
    assert {"Gaussian", "MaxStable", "RPareto", "Axial", "Moebius"} <= set(definitions)


def test_doctor_passes_here_and_fails_with_a_broken_solver(monkeypatch):
    """With one case, as `scripts/setup` has run them all."""
    cases = {"exact": Case({"variance": "constant"})}
    monkeypatch.setattr("deepspat_cli.workflows.doctor.CASES", cases)
    result = invoke("doctor")
    assert (result.exit_code, result.stdout.count(" ok")) == (0, 1)
    assert "gpu path objective" in result.stdout
    monkeypatch.setattr("deepspat_cli.models.gaussian.solvers.exact.panels", None)
    assert invoke("doctor").exit_code == 1


def test_only_the_command_changes_the_whole_process():
    """TensorFlow is loaded as the library does it, and then again as the command does."""
    code = """
import ctypes, gc
opened, load = [], ctypes.CDLL
ctypes.CDLL = lambda name, *more, **keys: opened.append(name) or load(name, *more, **keys)
from deepspat_cli.runtime import process, tf_settings
from deepspat_cli.backend import tf
tf.constant(0)
print(gc.get_freeze_count() > 0, "libc.so.6" in opened, gc.isenabled())
process.take_over()
tf_settings.imported(threads=1)
print(gc.get_freeze_count() > 0, "libc.so.6" in opened, gc.isenabled())
"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout.splitlines() == ["False False True", "True True True"]


def test_every_export_resolves():
    assert all(getattr(deepspat_cli, name) for name in deepspat_cli.__all__)
