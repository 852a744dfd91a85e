import pytest

from deepspat_cli import backend
from deepspat_cli.runtime import resources


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.delenv(resources.THREADS)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)

    return write


def test_version_2_limits_are_inherited(cgroups):
    limits = {"job/cpu.max": "250000 100000", "job/memory.max": "1000000"}
    cgroups({"membership": "0::/job/step", "job/step/cpu.max": "max 100000", **limits})
    assert (resources.cores(), resources.memory()) == (3, 1_000_000)


def test_version_1_limits(cgroups):
    cpu = {"cpu,cpuacct/j/cpu.cfs_quota_us": "400000", "cpu,cpuacct/j/cpu.cfs_period_us": "100000"}
    cgroups(
        {"membership": "4:cpu,cpuacct:/j\n3:memory:/j", "memory/j/memory.limit_in_bytes": "77"}
        | cpu
    )
    assert (resources.cores(), resources.memory()) == (4, 77)


def test_slurm_narrows_the_affinity(cgroups, monkeypatch):
    assert resources.cores() == 64
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    assert (resources.cores(), resources.memory()) == (6, 60 * 2**20)


@pytest.mark.parametrize("grant", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"])
def test_a_worker_with_one_thread_still_has_the_whole_jobs_memory(cgroups, monkeypatch, grant):
    monkeypatch.setenv(grant, "6")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv(resources.THREADS, "1")
    assert (resources.cores(), resources.memory()) == (1, 60 * 2**20)


def test_threads_change_no_result():
    from tests.models.objectives import likelihood

    results = []
    for threads in (1, 3):
        with (
            pytest.MonkeyPatch.context() as patch,
            backend.computing(backend.Compute(threads=threads)),
        ):
            patch.setattr("deepspat_cli.cpu.native.SMALL_JOB", 1)
            objective, raw = likelihood("nngp")
            results.append(objective(raw)[1].tolist())
    assert results[0] == results[1]
