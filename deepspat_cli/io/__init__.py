"""File formats, read and written. Nothing here knows what a column means.

Each format has one module or package: `delimited`, `parquet`, `workbook`, `r_data`, `netcdf`,
`raster` and `vector`. Its reader takes a `request.Request` and gives `contents.Contents`. `formats`
chooses the reader by a file's first bytes, and `tables` chooses the writer by the ending of a name.
"""
