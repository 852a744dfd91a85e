"""Finding GPUs, their memory and their faults, with stand-ins for NVIDIA's tool and driver."""

from types import SimpleNamespace
from unittest.mock import Mock, call

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from deepspat_cli import ComputationError, InputError, Spec, backend, check, doctor, fit
from deepspat_cli.backend import Compute, computing, tf
from deepspat_cli.cli.app import app, main
from deepspat_cli.runtime import gpus
from deepspat_cli.workflows.doctor import PLAIN, Case
from tests.runtime.pretend_gpu import on_a_pretend_gpu, pretend_gpu

CARDS = """GPU 0: NVIDIA A100-SXM4-40GB (UUID: GPU-aa)
GPU 1: NVIDIA A100-SXM4-40GB (UUID: GPU-bb)
  MIG 1g.5gb      Device  0: (UUID: MIG-cc)
  MIG 3g.20gb     Device  1: (UUID: MIG-dd)"""


@pytest.fixture
def unusable_gpu(nvidia_smi, monkeypatch):
    """The driver lists a card, and TensorFlow does not."""
    nvidia_smi(CARDS)
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: [])
    log = "I0 dso_loader.cc:73] Could not load dynamic library 'libcudnn.so.9'; dlerror: no file"
    monkeypatch.setattr(gpus, "LIST_VERBOSELY", f"raise SystemExit({log!r})")


@pytest.fixture
def no_fits(monkeypatch):
    monkeypatch.setattr("deepspat_cli.workflows.doctor.CASES", {})


@pytest.mark.parametrize(
    ("variable", "expected"),
    [
        (None, ["GPU-aa", "MIG-cc", "MIG-dd"]),
        ("1,0", ["1", "0"]),
        ("MIG-dd", ["MIG-dd"]),
        ("0,-1,1", ["0"]),
        ("", []),
        ("NoDevFiles", []),
    ],
)
def test_only_the_allotted_gpus_are_visible(nvidia_smi, monkeypatch, variable, expected):
    nvidia_smi(CARDS)
    if variable is not None:
        monkeypatch.setenv(gpus.VISIBLE, variable)
    assert gpus.visible() == expected


def test_a_card_with_a_broken_driver_is_known_by_its_file(nvidia_smi, monkeypatch):
    nvidia_smi("Failed to initialize NVML: Driver/library version mismatch")
    monkeypatch.setenv(gpus.VISIBLE, "0")
    (gpus.DEVICE_FILES / "nvidiactl").touch()
    assert gpus.visible() == []
    (gpus.DEVICE_FILES / "nvidia3").touch()
    assert gpus.visible() == ["0"]


def test_the_memory_is_a_share_of_what_cuda_gives_the_slice(monkeypatch):
    def total_memory(total, device):
        total.contents.value = 4864 * 2**20
        return 0

    driver = SimpleNamespace(
        cuInit=lambda flags: 0, cuDeviceGet=lambda *_: 0, cuDeviceTotalMem_v2=total_memory
    )
    monkeypatch.setattr(gpus, "_total_memory", gpus._total_memory.__wrapped__)
    monkeypatch.setattr("ctypes.CDLL", lambda name: driver)
    assert gpus.memory() == 4864 * 2**20
    monkeypatch.setenv(gpus.SHARERS, "2")
    assert gpus.memory() == 2432 * 2**20
    driver.cuInit = lambda flags: 803
    with pytest.raises(ComputationError, match="error 803"):
        gpus.memory()


def test_a_gpus_memory_sets_the_size_of_a_chunk():
    counts = []
    for gib in (8, 32):
        with on_a_pretend_gpu(gib):
            counts.append(len(backend.chunks(2**20, 1024)))
    assert counts == [64, 16]


def test_matrices_are_checked_against_the_memory_in_which_they_lie(tmp_path, monkeypatch):
    """They take 9.7 GiB, and the host has 2."""
    table = pd.DataFrame(np.random.default_rng(0).random((10_000, 3)), columns=list("xyz"))
    table.to_parquet(path := tmp_path / "data.parquet")
    data = {"path": path, "coords": ["x", "y"], "response": "z"}
    spec = Spec(data=data, model={"solver": "exact"})
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2048")
    with pretend_gpu(gib=40):
        job = check(spec)
        job.check_memory("gpu")
        with pytest.raises(InputError, match=r"of memory, and 2\.0 GiB"):
            job.check_memory("cpu")
    with pretend_gpu(gib=5), pytest.raises(InputError, match=r"9\.7 GiB of GPU memory, and 5\.0"):
        fit(spec, tmp_path / "run")


@pytest.mark.parametrize(("rows", "device"), [(300, "cpu"), (2000, "auto"), (50_000, "auto")])
def test_auto_leaves_the_card_to_jobs_that_are_worth_it(rows, device, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((rows, 3)), columns=list("xyz"))
    table.to_parquet(path := tmp_path / "data.parquet")
    data = {"path": path, "coords": ["x", "y"], "response": "z"}
    assert check(Spec(data=data)).compute.device == device
    assert check(Spec(data=data, compute={"device": "gpu"})).compute.device == "gpu"


@pytest.mark.parametrize(("is_the_command", "hidden"), [(True, True), (False, False)])
def test_a_command_on_the_cpu_hides_the_cards(is_the_command, hidden, monkeypatch):
    """A program that imports the library may want a card for its next fit."""
    monkeypatch.setattr(backend.process, "has_one_job", lambda: is_the_command)
    monkeypatch.setattr(backend._session, "hides_gpus", False)
    config = backend.tf.config
    monkeypatch.setattr(config, "set_visible_devices", hide := Mock())
    monkeypatch.setattr(config, "threading", Mock())
    with computing(Compute(device="cpu")):
        backend._load.__wrapped__()
    assert hide.call_args_list == [call([], "GPU")] * hidden


def test_a_gpu_adds_in_a_fixed_order_and_the_callers_setting_returns():
    from tensorflow.python.framework.config import is_op_determinism_enabled

    with on_a_pretend_gpu():
        with computing(Compute()):
            pass
        assert is_op_determinism_enabled()
    assert not is_op_determinism_enabled()


def test_an_unusable_gpu_is_warned_of_or_refused(unusable_gpu, caplog):
    backend._warn_of_an_idle_gpu.cache_clear()
    with computing(Compute(device="cpu")):
        assert not caplog.text
    for _ in range(2):
        with computing(Compute()) as device:
            assert device == "cpu"
    assert caplog.text.count("TensorFlow cannot use it") == 1
    with pytest.raises(InputError, match="libcudnn"), computing(Compute(device="gpu")):
        pass


def test_doctor_fails_on_an_unusable_gpu_and_says_why(unusable_gpu, no_fits):
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 1
    assert "libcudnn.so.9" in result.stdout
    assert "none found" not in result.stdout


def test_doctor_fails_where_xla_cannot_compile(no_fits, monkeypatch):
    failure = RuntimeError("a long trace\n" * 99 + "libdevice not found")
    monkeypatch.setattr(backend, "fused", Mock(side_effect=failure))
    checkup = doctor()
    assert not checkup.passed
    assert checkup.fits["result"][0].endswith("libdevice not found")


def test_doctor_compiles_the_gpus_fit_with_xla(monkeypatch):
    cases = {"exact": Case({"solver": "exact", **PLAIN}, warp={"space": []})}
    monkeypatch.setattr("deepspat_cli.workflows.doctor.CASES", cases)
    monkeypatch.setattr("deepspat_cli.workflows.doctor._gpu_names", lambda: ["A100"])
    broken = Mock(side_effect=RuntimeError("no ptxas"))
    monkeypatch.setattr("deepspat_cli.covariance.kernel._fused_between", broken)
    with pretend_gpu():
        assert list(doctor().fits["result"]) == ["RuntimeError: no ptxas"]


@pytest.mark.parametrize(("command", "is_one_job"), [("fit", True), ("sweep", False)])
def test_a_sweep_keeps_the_cards_whatever_options_come_first(command, is_one_job, monkeypatch):
    monkeypatch.setattr("sys.argv", ["deepspat", "--debug", command, "spec.yaml"])
    monkeypatch.setattr(backend.process, "take_over", take_over := Mock(side_effect=SystemExit))
    with pytest.raises(SystemExit):
        main()
    take_over.assert_called_once_with(for_one_job=is_one_job)
