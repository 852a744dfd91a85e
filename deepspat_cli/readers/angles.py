"""Longitudes and latitudes that are written with minutes, seconds or a hemisphere."""

import re

import numpy as np
import pyarrow as pa

from deepspat_cli.data.dataset import Array

HEMISPHERE = r"[NSEW]|north|south|east|west"
SIGNED = re.compile(
    rf"(?P<before>{HEMISPHERE})?\s*(?P<sign>[+-])?\s*(?P<size>\d.*?)\s*(?P<after>{HEMISPHERE})?",
    re.IGNORECASE,
)
NUMBER = r"\d{1,3}(?:[.,]\d+)?"
DEGREE = r"[\u00b0\u00ba\u02da*d]|(?-i:o)(?=\s*\d)|deg(?:rees?)?\.?"
"""An O at the end is the west in Spanish and French, and the east in German, so is refused."""
MINUTE = r"['`\u00b4\u2018\u2019\u2032]|m|min(?:utes?)?\.?"
SECOND = r"[\"\u201c\u201d\u2033]|['`\u00b4\u2018\u2019\u2032]{2}|s|sec(?:onds?)?\.?"
FIELDS = re.compile(
    rf"({NUMBER})(?:\s*(?:{DEGREE}))?"
    rf"(?:[\s:_-]*(?<![\d.,])({NUMBER})(?:\s*(?:{MINUTE}))?"
    rf"(?:[\s:_-]*(?<![\d.,])({NUMBER})(?:\s*(?:{SECOND}))?)?)?",
    re.IGNORECASE,
)
"""Degrees, and perhaps minutes and seconds, kept apart by their marks or by punctuation."""
ENDS_IN_SECONDS = re.compile(r"(m|min)[\s\d.,]*\d\s*s$|(M|MIN)[\s\d.,]*\dS$")
"""In 51d24m11s the last letter is the mark of seconds. In 51d24m11S it is the south."""
MARK_BEFORE_FRACTION = re.compile(rf"(?<=\d)({MINUTE}|{SECOND})(\.\d+)$")
"""As navigators write it: 24'.18 is 24.18'."""
PACKED = (
    re.compile(r"(\d{2,3})(\d\d(?:[.,]\d+)?)()"),
    re.compile(r"(\d{2,3})(\d\d)(\d\d(?:[.,]\d+)?)"),
)
"""The fields with nothing between them, as in 5124.18N and 0032640W."""
AXES = {"E": 0, "W": 0, "N": 1, "S": 1}
NO_AXIS = -1
"""Of a cell that names no hemisphere."""


def parse_angles(text: pa.Array, packed: bool) -> tuple[Array, Array]:
    """[rows] each: the degrees in cleaned `text` or else NaN, and the axis of each hemisphere.

    `packed` fields look like metres, so are for what must be degrees.
    """
    cells = text.dictionary_encode()
    angles = [_angle(cell, packed) for cell in cells.dictionary.to_pylist()]
    rows = np.array([*angles, (np.nan, NO_AXIS)])[np.asarray(cells.indices.fill_null(-1))]
    return rows[:, 0], rows[:, 1].astype(int)


def _angle(cell: str, packed: bool) -> tuple[float, int]:
    signed = SIGNED.fullmatch(cell[:-1].rstrip() if ENDS_IN_SECONDS.search(cell) else cell)
    if not signed or (signed["before"] and signed["after"]):
        return np.nan, NO_AXIS
    hemisphere = (signed["before"] or signed["after"] or "")[:1].upper()
    fields = MARK_BEFORE_FRACTION.sub(r"\2\1", signed["size"])
    size = _size(fields, packed and bool(hemisphere))
    is_from_0_to_360 = hemisphere != "W" and FIELDS.fullmatch(fields)
    if size > 180 and not is_from_0_to_360:  # packed fields that have lost their leading zeros
        return np.nan, NO_AXIS
    is_negative = signed["sign"] == "-" or hemisphere in ("S", "W")
    return -size if is_negative else size, AXES.get(hemisphere, NO_AXIS)


def _size(text: str, packed: bool) -> float:
    """degrees + minutes / 60 + seconds / 3600. Only the last field may have a fraction."""
    forms = (FIELDS, *PACKED) if packed else (FIELDS,)
    match = next(filter(None, (form.fullmatch(text) for form in forms)), None)
    if match is None:
        return np.nan
    fields = [float(field.replace(",", ".")) for field in match.groups() if field]
    # Rounding can leave 60 seconds.
    if any(field % 1 for field in fields[:-1]) or any(field > 60 for field in fields[1:]):
        return np.nan
    return sum(field / 60**place for place, field in enumerate(fields))
