"""What a queued worker's job script asks for."""

from unittest.mock import Mock

import dask
import dask_jobqueue  # noqa: F401  (or a test that sets one of its keys would remove its defaults)
import pytest

from deepspat_cli import Cluster, fit, predict, sweep
from deepspat_cli.runtime import queues
from deepspat_cli.runtime.gpu_requests import with_a_gpu
from tests.cases import spec_for


@pytest.mark.parametrize(
    ("kind", "header", "expected"),
    [
        ("slurm", "#SBATCH -p gpus", "#SBATCH -p gpus\n#SBATCH --gres=gpu:1"),
        ("slurm", "#SBATCH --gres=tmp:9G", "#SBATCH --gres=gpu:1,tmp:9G"),
        ("slurm", "#SBATCH --gres tmp:9G,gpu:a100:2", None),
        ("slurm", "#SBATCH --gpus-per-node=1", None),
        ("slurm", "#SBATCH -G 1", None),
        ("pbs", "#PBS -l select=1:ncpus=4", "#PBS -l select=1:ncpus=4:ngpus=1"),
        ("pbs", "#PBS -l ncpus=4", "#PBS -l ncpus=4\n#PBS -l ngpus=1"),
        ("pbs", "#PBS -l select=1:ngpus=2", None),
        ("pbs", "#PBS -l nodes=1:ppn=4:gpus=1", None),
    ],
)
def test_a_gpu_is_asked_for_unless_the_user_has_asked(kind, header, expected):
    assert with_a_gpu(kind, header, skipped=[]) == (expected or header)


def test_the_request_yields_to_sbatchs_variables_and_can_be_skipped(monkeypatch):
    assert with_a_gpu("slurm", "", skipped=["--gres"]) == ""
    assert with_a_gpu("pbs", "", skipped=["ngpus"]) == ""
    monkeypatch.setenv("SBATCH_GPUS", "1")
    assert with_a_gpu("slurm", "", skipped=[]) == ""


@pytest.mark.parametrize("needed", [True, False])
def test_the_request_joins_the_directives_in_dasks_configuration(needed):
    directives = dask.config.set({"jobqueue.slurm.job-extra-directives": ["--qos=long"]})
    with directives, queues.cluster_in("slurm", {}, needs_gpus=needed) as cluster:
        assert "#SBATCH --qos=long" in cluster.job_script()
        assert ("#SBATCH --gres=gpu:1" in cluster.job_script()) == needed


@pytest.mark.parametrize("device", ["gpu", "auto"])
@pytest.mark.parametrize(("work", "key"), [(fit, "seed=1"), (sweep, "sweep={seed: [1]}")])
def test_only_a_spec_that_needs_a_gpu_queues_for_one(work, key, device, tmp_path, monkeypatch):
    monkeypatch.setattr(queues, "cluster_in", started := Mock(side_effect=KeyboardInterrupt))
    spec = spec_for("field", "model.solver=nngp", f"compute.device={device}", key)
    with pytest.raises(KeyboardInterrupt):
        work(spec, tmp_path, cluster=Cluster("slurm"))
    assert started.call_args.args[2] == (device == "gpu")


@pytest.mark.parametrize("work", [fit, sweep, predict])
def test_work_too_small_for_a_gpu_is_not_held_to_a_worker_for_each(
    work, run, tmp_path, monkeypatch
):
    monkeypatch.setattr(Cluster, "_local", started := Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setattr("deepspat_cli.runtime.gpus.visible", lambda: ["0"])
    monkeypatch.setattr("deepspat_cli.runtime.resources.cores", lambda: 2)
    monkeypatch.setattr("deepspat_cli.runtime.resources.memory", lambda: 2**40)
    monkeypatch.setattr("deepspat_cli.jobs.tiles.TILE", 10)
    keys = ["sweep={seed: [1, 2]}"] if work is sweep else ["validation={folds: 2}"]
    with pytest.raises(KeyboardInterrupt):
        if work is predict:
            predict(run, grid=[5, 5], out=tmp_path / "map.nc", cluster=Cluster())
        else:
            work(spec_for("field", *keys), tmp_path, cluster=Cluster())
    workers, use_gpus, *_ = started.call_args.args
    assert (workers, use_gpus) == (2, False)
