"""NetCDF: opening and writing files, and reading their cells as rows."""

from deepspat_cli.io.netcdf.cells import read_cells
from deepspat_cli.io.netcdf.files import SIGNATURES, open_netcdf, write_netcdf, writing_netcdf

__all__ = ["SIGNATURES", "open_netcdf", "read_cells", "write_netcdf", "writing_netcdf"]
