"""Who can connect to a cluster. Every scheduler here is the test's own, on loopback, or a mock."""

import os
import signal
import ssl
import stat
from pathlib import Path
from unittest.mock import MagicMock
from urllib.request import urlopen

import dask
import pytest
from distributed import Client, Security

from deepspat_cli import Cluster, ComputationError, InputError
from deepspat_cli.errors import Interrupted
from deepspat_cli.runtime import queues, signals, tls
from tests.cases import by_address


@pytest.fixture(scope="module")
def ours(tmp_path_factory):
    """A queue's cluster, without jobs."""
    options = {"shared_temp_directory": tmp_path_factory.mktemp("shared files"), "interface": "lo"}
    with queues.cluster_in("slurm", options) as cluster:
        yield cluster


@pytest.fixture
def queue(command, tmp_path, monkeypatch):
    """One that never starts its jobs. Returns the working folder."""
    command("sbatch", "echo 1")
    command("scancel", "true")
    (folder := tmp_path / "work").mkdir()
    monkeypatch.chdir(folder)
    return folder


def test_a_client_with_no_key_cannot_connect(ours):
    address, authority = ours.scheduler_address, ours.security.tls_ca_file
    assert address.startswith("tls://127.0.0.1:")
    with pytest.raises(OSError):
        Client(address.replace("tls", "tcp"), timeout=0.2, set_as_default=False)

    class Keyless(Security):
        """It trusts the scheduler, so it is the scheduler that refuses."""

        def get_connection_args(self, role):
            context = ssl.create_default_context(cafile=authority)
            context.check_hostname = False
            return {"ssl_context": context}

    with pytest.raises(OSError):
        Client(address, security=Keyless(), timeout=0.2, set_as_default=False)
    with by_address(ours).client(tasks=1) as client:
        assert client.scheduler_info()["address"] == address


def test_the_keys_of_another_run_do_not_fit(ours, tmp_path):
    with tls.fresh_keys(tmp_path) as other:
        theirs = by_address(MagicMock(scheduler_address=ours.scheduler_address, security=other))
        with pytest.raises(ComputationError, match="tls_client_key"), theirs.client(tasks=1):
            pass


def test_the_scheduler_serves_no_pages(ours):
    with pytest.raises(OSError, match="404"):
        urlopen(f"http://127.0.0.1:{ours.scheduler.http_server.port}/json/identity.json")


def test_only_the_user_can_read_the_key_and_a_job_has_only_its_path(ours):
    key, script = Path(ours.security.tls_worker_key), ours.job_script()
    assert key.parents[1].name.startswith("shared files")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (key.parent, key)] == [0o700, 0o600]
    assert f"--tls-key '{key}'" in script
    assert script.count("--tls-key") == 1
    assert not any(line in script for line in key.read_text().splitlines())


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_removes_the_keys(queue, name, request):
    number = getattr(signal, name)
    before = signal.signal(number, lambda *_: None)
    request.addfinalizer(lambda: signal.signal(number, before))
    with pytest.raises(Interrupted), signals.stoppable(""), Cluster("slurm").client(tasks=1):
        assert any(queue.iterdir())
        signal.raise_signal(number)
    assert not any(queue.iterdir())


def test_nohup_is_respected(request):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    request.addfinalizer(lambda: signal.signal(signal.SIGHUP, before))
    with signals.stoppable(""):
        signal.raise_signal(signal.SIGHUP)


def test_an_error_removes_the_keys(queue):
    with pytest.raises(InputError, match="colour"), queues.cluster_in("slurm", {"colour": "red"}):
        pass
    assert not any(queue.iterdir())


def test_no_option_turns_tls_off(queue, caplog):
    with queues.cluster_in("slurm", {"protocol": "tcp://", "security": None}) as cluster:
        assert cluster.scheduler_address.startswith("tls://")
    assert "protocol is ignored" in caplog.text


def test_a_folder_that_cannot_keep_the_keys_is_refused(queue, monkeypatch):
    cluster = Cluster("slurm", options={"shared_temp_directory": "absent"})
    with pytest.raises(InputError, match="shared_temp_directory="), cluster.client(tasks=1):
        pass
    mkdir = os.mkdir  # as on a share that has no permissions
    monkeypatch.setattr(os, "mkdir", lambda path, _: (mkdir(path), Path(path).chmod(0o755)))
    with pytest.raises(InputError, match="other users"), Cluster("slurm").client(tasks=1):
        pass
    assert not any(queue.iterdir())


def test_a_scheduler_is_reached_with_the_keys_in_dasks_configuration(ours):
    cluster, keys = Cluster(ours.scheduler_address), ours.security
    with pytest.raises(InputError, match="tls_ca_file="), cluster.client(tasks=1):
        pass
    files = {
        "distributed.comm.tls.ca-file": keys.tls_ca_file,
        "distributed.comm.tls.client.cert": keys.tls_client_cert,
        "distributed.comm.tls.client.key": keys.tls_client_key,
    }
    with dask.config.set(files), cluster.client(tasks=1) as client:
        assert client.status == "running"


def test_bad_key_options_are_refused(ours):
    good = by_address(ours)
    for kind, options, cure in [
        (good.kind, {"queue": "short"}, "takes only tls_ca_file"),
        (good.kind, good.options | {"tls_client_key": "absent.pem"}, "absent.pem"),
        (good.kind.replace("tls", "tcp"), good.options, "tls://"),
    ]:
        with pytest.raises(InputError, match=cure), Cluster(kind, options=options).client(tasks=1):
            pass


@pytest.mark.parametrize(
    ("address", "warned"),
    [
        ("tcp://node17:8786", True),
        ("node17:8786", True),
        ("tcp://192.0.2.1:8786", True),
        ("tls://node17:8786", False),
        ("tcp://127.0.0.1:8786", False),
        ("localhost:8786", False),
        ("tcp://[::1]:8786", False),
    ],
)
def test_a_plain_scheduler_beyond_loopback_is_warned_of(address, warned, monkeypatch, caplog):
    monkeypatch.setattr("distributed.Client", MagicMock())
    monkeypatch.setattr(tls, "users_keys", MagicMock())
    with Cluster(address).client(tasks=1):
        assert ("can run code as you" in caplog.text) == warned
