"""Try deepspat on a real Slurm of one node. This takes minutes, and is not part of the suite.

    apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
    sudo .venv/bin/python tests/runtime/real_slurm.py [TRIAL ...]

The node has namespaces of its own. Its only network is a private loopback, and the kernel ends all
its processes with the script. Its configuration, state and munge key are in a temporary folder, so
any Slurm that the machine already has is left alone.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

from deepspat_cli.runs.folder import FORMAT_VERSION
from deepspat_cli.runs.migrations import read_checkpoint

ROOT = Path(__file__).resolve().parents[2]
INSIDE = "--inside"
PATIENCE = 400

SLURM_CONF = """
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000 Gres=gpu:1
PartitionName=trial Nodes=localhost Default=YES MaxTime=60 State=UP
"""
"""The node claims more than it may have. Its GPU is an empty file, which a job can ask for."""

SPEC = {
    "data": {"path": str(ROOT / "data/field.csv"), "coords": ["x", "y"], "response": "z"},
    "model": {
        "solver": "nngp",
        "neighbors": 8,
        "covariance": "exponential",
        "variance": "constant",
    },
    "warp": {"space": [{"type": "awu", "dim": 1, "r": 6}]},
    "training": {"max_steps": 30, "checkpoint_seconds": 0.01},
}
DEEPSPAT = [sys.executable, "-m", "deepspat_cli"]
OPTIONS = {"cores": 1, "memory": "3GiB", "interface": "lo"}
IN_THE_QUEUE = ["--cluster=slurm", *(f"--cluster-option={k}={v}" for k, v in OPTIONS.items())]


def sweep():
    """Two runs on two jobs."""
    command = start("sweep", "--set=sweep={seed: [1, 2]}", *IN_THE_QUEUE)
    until(lambda: len(list(Path("out").glob("*/run.json"))) == 2, command)
    sockets = [each for each in psutil.net_connections("tcp") if each.status == psutil.CONN_LISTEN]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}, sockets
    (key,) = Path().glob(".deepspat-keys-*/key.pem")
    secret = key.read_text().splitlines()[1]
    for job in jobs():
        assert secret not in run("scontrol", "write", "batch_script", job, "-")
    finish(command)
    assert pd.read_parquet("out/scores.parquet")["error"].isna().all()
    assert not any(secret in log.read_text() for log in Path().glob("*.out"))


def fit():
    """One fit in two shards comes to what a single process does."""
    finish(start("fit", "--workers=2", *IN_THE_QUEUE))
    assert json.loads(Path("out/run.json").read_text())["cluster"]["shards"] == 2
    assert_as_unbroken(rtol=1e-6)


def scancel():
    """The job of a worker that holds a shard is cancelled."""
    command = start("fit", "--workers=2", *IN_THE_QUEUE)
    until(is_past_the_pilot, command)
    run("scancel", jobs()[0])
    finish(command)
    assert "computed again" in Path("command.out").read_text()
    assert_as_unbroken(rtol=1e-6)


def hang_up():
    """The command's terminal is closed during a fit, which is then resumed."""
    command = start("fit", "--workers=2", *IN_THE_QUEUE)
    until(is_past_the_pilot, command)
    command.send_signal(signal.SIGHUP)
    finish(command, status=75)
    finish(start("fit", "--resume", "--workers=2", *IN_THE_QUEUE))
    assert_as_unbroken(rtol=1e-6)


def scancel_waiting():
    """A job is cancelled while it still waits in the queue."""
    run("scontrol", "update", "PartitionName=trial", "State=DOWN")
    command = start("sweep", "--set=sweep={seed: [1]}", *IN_THE_QUEUE)
    run("scancel", *until(jobs, command))
    run("scontrol", "update", "PartitionName=trial", "State=UP")
    until(jobs, command, seconds=90)
    finish(command)


def walltime():
    """A worker's job reaches its time limit during a run, which another job then finishes."""
    command = start("sweep", "--set=sweep={seed: [1]}", *IN_THE_QUEUE)
    until(has_checkpoint, command)
    (job,) = jobs()
    # A stopped process stands for a long fit. Slurm wakes it only to end it.
    lock_holder().suspend()
    run("scontrol", "update", f"JobId={job}", "TimeLimit=1")
    finish(command)
    assert "JobState=TIMEOUT" in run("scontrol", "show", "job", job)
    assert_as_unbroken(rtol=0)


def requeue():
    """scripts/fit.sbatch is warned of its time limit, puts itself back, and finishes."""
    job = submit_the_example()
    fitting = lock_holder()
    fitting.suspend()
    run("scontrol", "update", f"JobId={job}", "TimeLimit=2")
    until(lambda: is_pending(fitting, signal.SIGUSR1))
    run("scontrol", "update", f"JobId={job}", "TimeLimit=30")
    fitting.resume()
    until(lambda: not jobs())
    facts = run("scontrol", "show", "job", job)
    assert "JobState=COMPLETED" in facts and "Restarts=1" in facts, facts
    assert_as_unbroken(rtol=0)


def scancel_the_example():
    """scripts/fit.sbatch stops with a checkpoint, and does not put itself back."""
    job = submit_the_example()
    run("scancel", job)
    until(lambda: not jobs())
    facts = run("scontrol", "show", "job", job)
    assert "JobState=CANCELLED" in facts and "Restarts=0" in facts, facts
    assert "stopped by a signal" in Path(f"slurm-{job}.out").read_text()


def from_a_job():
    """The command is itself a small job, and its worker has its own memory and a GPU."""
    code = f"""
import os
from deepspat_cli import Cluster
from deepspat_cli.runtime import resources
with Cluster("slurm", options={OPTIONS | {"cores": 2}}).client(1, needs_gpus=True) as client:
    print(client.submit(resources.memory).result() // 2**20, "MiB", flush=True)
    os.system("scontrol show job " + client.submit(os.getenv, "SLURM_JOB_ID").result())
"""
    Path("head.py").write_text(code)
    head = f"--wrap={sys.executable} head.py"
    run("sbatch", "--wait", "--mem-per-cpu=500", "--output=head.out", head)
    facts = Path("head.out").read_text()
    assert "3072 MiB" in facts and re.search(r"TresPerNode=gres.gpu:1", facts), facts


def broken_jobs():
    """Every job fails before its worker joins, and the command says so and ends."""
    broken = '--cluster-option=job_script_prologue=["exit 1"]'
    command = start("sweep", "--set=sweep={seed: [1]}", broken, *IN_THE_QUEUE)
    finish(command, status=1, seconds=150)
    assert "before their workers joined" in " ".join(Path("command.out").read_text().split())


TRIALS = [
    *(sweep, fit, scancel, hang_up, scancel_waiting, walltime),
    *(requeue, scancel_the_example, from_a_job, broken_jobs),
]


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, f"{command}: {result.stderr}"
    return result.stdout


def jobs():
    return run("squeue", "--noheader", "--format=%i").split()


def start(verb, *arguments):
    with Path("command.out").open("a") as log:
        command = [*DEEPSPAT, verb, "spec.yaml", "--out=out", *arguments]
        return subprocess.Popen(command, stdout=log, stderr=log)


def finish(command, status=0, seconds=PATIENCE):
    """Whatever its `status`, a command leaves neither jobs nor keys."""
    assert command.wait(seconds) == status, f"the exit status is {command.returncode}"
    until(lambda: not jobs(), seconds=60)
    assert not list(Path().glob(".deepspat-keys-*"))
    assert "Traceback" not in Path("command.out").read_text()


def until(condition, command=None, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert command is None or command.poll() is None, "the command ended early"
        assert time.monotonic() < deadline, f"still waiting after {seconds} seconds"
        time.sleep(0.05 if condition in (has_checkpoint, is_past_the_pilot) else 0.5)
    return result


def has_checkpoint():
    return any(Path("out").glob("**/checkpoints/deepspat-*"))


def is_past_the_pilot():
    """The command fits the pilot itself, and only then hands out the shards."""
    files = Path("out").glob("checkpoints/deepspat-*.fit.npz")
    saved = (read_checkpoint(file.read_bytes(), FORMAT_VERSION) for file in files)
    return any(stage.name == "fit" for checkpoint in saved for stage in checkpoint.stages)


def lock_holder():
    (lock,) = Path("out").glob("**/.lock.*")
    return psutil.Process(json.loads(lock.read_text())[1])


def is_pending(process, number):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("ShdPnd:")[1].split()[0], 16) >> (number - 1) & 1


def submit_the_example():
    example = [ROOT / "scripts/fit.sbatch", "spec.yaml", "out"]
    job = run("sbatch", "--parsable", "--cpus-per-task=1", "--time=30", *example).strip()
    until(has_checkpoint)
    return job


def assert_as_unbroken(rtol):
    unbroken = Path("../unbroken")
    run(*DEEPSPAT, "fit", "spec.yaml", f"--out={unbroken}", "--resume")
    (found,) = Path("out").glob("**/parameters.parquet")
    tables = map(pd.read_parquet, [found, unbroken / found.name])
    pd.testing.assert_frame_equal(*tables, rtol=rtol, atol=0)


def start_the_node(folder):
    run("hostname", "localhost")
    run("ip", "link", "set", "lo", "up")
    # With no address but 127.0.0.1, glibc tells Slurm that there is no IPv4.
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")
    files = {
        "slurm.conf": SLURM_CONF.format(folder=folder),
        "gres.conf": f"Name=gpu File={folder}/gpu0\n",
        "cgroup.conf": "CgroupPlugin=cgroup/v1\n",  # that for version 2 would call on systemd
        "gpu0": "",
        "munge.key": os.urandom(64).hex(),
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    (folder / "munge.key").chmod(0o600)
    munged = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed", "log")]
    run("munged", "--force", f"--socket={folder}/munge.socket", *munged)
    for daemon in ("slurmctld", "slurmd"):
        with (folder / f"{daemon}.out").open("w") as log:
            subprocess.Popen([daemon, "-D"], stdout=log, stderr=log)
    try:
        until(lambda: run("sinfo", "--noheader", "--format=%t").strip() == "idle", seconds=30)
    except AssertionError:
        show_logs(folder)
        sys.exit("Slurm did not start; its logs are above")
    print(run("sinfo", "--version"), end="")


def show_logs(folder):
    for log in sorted(folder.glob("*.out")):
        print(f"--- {log.name}", *log.read_text().splitlines()[-25:], sep="\n")


def passes(trial, folder):
    folder.mkdir()
    os.chdir(folder)
    Path("spec.yaml").write_text(json.dumps(SPEC))
    began, earlier = time.monotonic(), set(psutil.Process().children())
    try:
        trial()
    except Exception:
        sys.excepthook(*sys.exc_info())
        show_logs(folder)
        print(f"{trial.__name__}: FAILED")
        for command in set(psutil.Process().children()) - earlier:
            command.kill()
        run("scancel", "--partition=trial")
        run("scontrol", "update", "PartitionName=trial", "State=UP")
        until(lambda: not jobs())
        return False
    print(f"{trial.__name__}: passed in {time.monotonic() - began:.0f} seconds")
    return True


def inside(folder, names):
    start_the_node(folder)
    chosen = [trial for trial in TRIALS if not names or trial.__name__ in names]
    # With a space, as a user's folder may have.
    results = [passes(trial, folder / f"trial {trial.__name__}") for trial in chosen]
    return 0 if all(results) else 1


def outside(names):
    if set(names) - set(known := [trial.__name__ for trial in TRIALS]):
        sys.exit(f"choose from {', '.join(known)}")
    if os.geteuid():
        sys.exit("run this as root, which slurmd and the namespaces need")
    if not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch", "munged", "ip"])):
        sys.exit("install Debian's slurmctld, slurmd, slurm-client, munge and iproute2")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        prefixes = ("SLURM", "SBATCH", "SQUEUE", "SCANCEL", "DASK")
        environment = {k: v for k, v in os.environ.items() if not k.startswith(prefixes)} | {
            "SLURM_CONF": f"{folder}/slurm.conf",
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            "TMPDIR": folder,
            "DEEPSPAT_THREADS": "1",
        }
        apart = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
        reaper = ["bash", "-c", '"$@"; exit', "bash"]  # the first process inherits the orphans
        script = [sys.executable, "-u", __file__, INSIDE, folder, *names]
        return subprocess.run([*apart, *reaper, *script], env=environment).returncode


if __name__ == "__main__":
    if sys.argv[1:2] == [INSIDE]:
        sys.exit(inside(Path(sys.argv[2]), sys.argv[3:]))
    sys.exit(outside(sys.argv[1:]))
