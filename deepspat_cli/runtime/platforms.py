"""The operating systems that deepspat runs on."""

import platform

from deepspat_cli.errors import log


def warn_if_unsupported() -> None:
    if platform.system() == "Windows":
        log.warning(
            "deepspat is made for Linux, and may fail on Windows; run it in WSL 2 or in Docker"
        )
