"""The labels of a raster's codes, which GDAL keeps in the .aux.xml file beside it.

They are either a list of categories, in which a label's position is its code, or a table of
attributes with a column of codes and one of text. rasterio gives neither.
"""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from deepspat_cli.errors import log
from deepspat_cli.io.seclusion import beside
from deepspat_cli.io.text import read_bytes

Classes = dict[int, str]

# GDAL's numbers for the type and for the usage of a column of attributes.
TEXT_TYPE = "2"
LABEL_USAGE, CODE_USAGE = "2", "5"


def read_classes(path: Path) -> dict[int, Classes]:
    """By the number of the band, from 1. A malformed file is passed over, with a warning."""
    for sidecar in beside(path, path.name, r"\.aux\.xml"):
        try:
            bands = ElementTree.fromstring(read_bytes(sidecar)).findall("PAMRasterBand")
            return {int(b.get("band", 1)): _categories(b) or _attributes(b) for b in bands}
        except (ElementTree.ParseError, ValueError, IndexError) as fault:
            log.warning(
                f"{sidecar} is damaged ({fault}), so any names of classes in it are not read; "
                "copy it again or, if the raster has classes, list it in data.factors"
            )
    return {}


def _categories(band: Element) -> Classes:
    listed = band.findall("CategoryNames/Category")
    return {code: category.text for code, category in enumerate(listed) if category.text}


def _attributes(band: Element) -> Classes:
    columns = list(enumerate(band.findall("GDALRasterAttributeTable/FieldDefn")))

    def having(key: str, value: str) -> list[int]:
        return [index for index, column in columns if column.findtext(key, "").lower() == value]

    codes = having("Usage", CODE_USAGE) or having("Name", "value")
    labels = having("Usage", LABEL_USAGE) or having("Type", TEXT_TYPE)
    if not (codes and labels):
        return {}
    rows = [[cell.text or "" for cell in row] for row in band.iter("Row")]
    return {int(float(row[codes[0]])): row[labels[0]] for row in rows if row[labels[0]]}
