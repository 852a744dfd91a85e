"""Who may connect to a Dask cluster. Whoever can connect can run code as the user.

Under TLS, each end of a connection must hold a key that the other end's authority has signed. A
cluster that deepspat starts has one new key, whose self-signed certificate is its only authority.
"""

from __future__ import annotations

import contextlib
import ipaddress
import os
import tempfile
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from deepspat_cli.errors import InputError, log
from deepspat_cli.runtime.dask_settings import extra

FILE_OPTIONS = ("tls_ca_file", "tls_client_cert", "tls_client_key")
"""For a scheduler of the user's own. The names are those of `distributed.Security`."""
HOW_TO_GIVE_KEYS = (
    "name its files with --cluster-option tls_ca_file=FILE, and likewise tls_client_cert and "
    "tls_client_key, or under distributed.comm.tls in Dask's configuration"
)
CLOCK_TOLERANCE = timedelta(days=1)
"""The certificate is backdated, or a node with a slow clock would refuse it, as it would Dask's
own `Security.temporary`."""
LIFETIME = timedelta(days=365)


@contextlib.contextmanager
def fresh_keys(parent: Path) -> Iterator[Any]:
    """A `distributed.Security`, whose files are in a private folder of `parent` for the block."""
    key_text, certificate_text = _self_signed()
    with tempfile.TemporaryDirectory(prefix=".deepspat-keys-", dir=parent.absolute()) as folder:
        if Path(folder).stat().st_mode & 0o077:
            raise PermissionError("this file system would show them to other users")
        key = _write_privately(Path(folder, "key.pem"), key_text)
        certificate = _write_privately(Path(folder, "certificate.pem"), certificate_text)
        files = {"tls_ca_file": certificate}
        for role in ("client", "scheduler", "worker"):
            files |= {f"tls_{role}_key": key, f"tls_{role}_cert": certificate}
        yield extra("distributed").Security(require_encryption=True, **files)


def users_keys(address: str, options: Mapping[str, Any]) -> Any:
    """The `distributed.Security` for a scheduler that is already there. None leaves it to Dask.

    A file that the `options` do not name comes from Dask's configuration.
    """
    has_loader = extra("dask").config.get("distributed.client.security-loader", None)
    if not address.startswith("tls://") or (has_loader and not options):
        return None
    given = {name: str(Path(str(path)).expanduser()) for name, path in options.items()}
    keys = extra("distributed").Security(require_encryption=True, **given)
    if not (keys.tls_ca_file and keys.tls_client_cert):
        raise InputError(f"--cluster {address} needs a key; {HOW_TO_GIVE_KEYS}")
    try:
        keys.get_connection_args("client")
    except OSError as fault:
        # Dask's configuration may hold a key itself, of many lines, in the place of its path.
        paths = [path for name in FILE_OPTIONS if "\n" not in (path := str(getattr(keys, name)))]
        raise InputError(
            f"cannot load the key for --cluster {address} from {', '.join(paths)}: {fault}; "
            f"{HOW_TO_GIVE_KEYS}"
        ) from None
    return keys


def warn_if_open(address: str) -> None:
    """Of a scheduler that asks for no key, and that other machines can reach."""
    addressing = extra("distributed.comm.addressing")
    scheme, place = addressing.parse_address(address)
    if scheme in ("tls", "wss", "inproc") or _is_loopback(addressing.parse_host_port(place, 0)[0]):
        return
    log.warning(
        "%s does not use TLS, so anyone who can reach it can run code as you; start the "
        "scheduler and its workers with keys, and give its tls:// address",
        address,
    )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _write_privately(path: Path, content: bytes) -> str:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content)
    return str(path)


def _self_signed() -> tuple[bytes, bytes]:
    """A new key and its certificate, in PEM."""
    x509 = extra("cryptography.x509")
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "deepspat")])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - CLOCK_TOLERANCE)
        .not_valid_after(now + LIFETIME)
        .sign(key, hashes.SHA256())
    )
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(pem, pkcs8, serialization.NoEncryption()), certificate.public_bytes(
        pem
    )
