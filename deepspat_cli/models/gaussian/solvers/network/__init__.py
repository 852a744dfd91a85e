"""The solver for stations through time, whose cost is linear in the number of times.

The rows are the cells of a table of times by stations (`table.py`), and the covariance has two
kinds of part (`structure.py`). What passes has a memory in time: the field, the local errors and
the common series. What stays is a few maps, such as the lasting pattern, each times a known series.

The record is cut into overlapping windows (`windows.py`). Within one, the precision of what passes
is exact, and comes from a batch of small Cholesky factors (`complete.py`), with a correction
for missing cells (`unknowns.py`). The maps are then integrated out over the whole record by
Woodbury's identity (`staying.py`).

All that is NumPy. On a GPU the likelihood is a graph (`on_device.py`); kriging stays on the host.
"""
