import pytest

from deepspat_cli import backend


@pytest.fixture(scope="module", autouse=True)
def one_thread_for_blas():
    """As within a command. These tests call the models directly, and a second thread would spin."""
    with backend.blas_threads(size=0):
        yield
