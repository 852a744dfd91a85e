"""NetCDF 4 is HDF5, in which a variable can be a link to another file, or keep its values there."""

from pathlib import Path
from typing import Any

from deepspat_cli.errors import InputError
from deepspat_cli.io.seclusion import NO_OTHER_FILE


def check_self_contained(path: Path) -> None:
    """The NetCDF library follows such links as it opens the file, and cannot be told not to."""
    import h5py

    if not h5py.is_hdf5(path):
        return
    with h5py.File(path, "r", locking=False) as file:
        links: dict[bytes, int] = {}
        file.id.links.visit(lambda name, link: links.update({name: link.type}), info=True)
        outside = [name for name, kind in links.items() if _leads_outside(file, name, kind)]
    if outside:
        raise InputError(
            f"{path}: '{outside[0].decode(errors='replace')}' is kept in another file, and "
            f"{NO_OTHER_FILE}; if you trust it, copy the values into one file with nccopy"
        )


def _leads_outside(file: Any, name: bytes, kind: int) -> bool:
    """A soft link leads to another of the file's links, which is judged in its turn."""
    import h5py

    if kind != h5py.h5l.TYPE_HARD:
        return kind != h5py.h5l.TYPE_SOFT
    item = h5py.h5o.open(file.id, name)
    if not isinstance(item, h5py.h5d.DatasetID):
        return False
    storage = item.get_create_plist()
    return storage.get_layout() == h5py.h5d.VIRTUAL or storage.get_external_count() > 0
