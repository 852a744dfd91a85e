"""The spec's `data` section."""

import re
from collections import Counter
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from deepspat_cli.data.crs import east_first, parsed
from deepspat_cli.data.dataset import Effort
from deepspat_cli.options import Options
from deepspat_cli.readers.patterns import expanded

LONGITUDE = re.compile(r"(?i)(.*[^a-z])?(lon|lng|long|longitude)([^a-z].*)?")
LATITUDE = re.compile(r"(?i)(.*[^a-z])?(lat|latitude)([^a-z].*)?")
"""Two such names in the wrong order are refused. The others in `names` only draw a warning."""

Item = TypeVar("Item")
Several = Annotated[
    list[Item], BeforeValidator(lambda v: [v] if isinstance(v, str | int | float | Path) else v)
]
"""A list, of which one item may be written without the brackets."""


class Range(Options):
    """The numbers or dates from `min` to `max`, both included. Either may be left out."""

    min: int | float | str | None = None
    max: int | float | str | None = None


Choice = StrictBool | int | float | str | Range
Selection = dict[str, Choice | Annotated[list[Choice], Field(min_length=1)]]
Code = int | float | str
Codes = Several[Code] | dict[str, Several[Code]]
Calendar = Literal["standard", "noleap", "all_leap", "360_day", "julian"]


def names_column(key: str, column: str) -> bool:
    """A key of `data.missing` may be a pattern, as the response of the wide layout is."""
    return key == column or fnmatchcase(column.lower(), key.lower())


class Data(Options):
    """The file to fit, and what its columns mean."""

    path: Path | Annotated[list[Path], Field(min_length=1)]
    """A text table, or a Parquet, xlsx, R, NetCDF, GeoTIFF, GeoPackage, GeoJSON or .shp file. A
    pattern such as pr_*.nc, or a list, gives the rows of several."""
    coords: Several[str] = Field(min_length=1, max_length=3)
    """The coordinate columns. Longitude comes before latitude."""
    response: str | Annotated[list[str], Field(min_length=1, max_length=100)]
    """The column to model. A list makes the model multivariate."""
    covariates: Several[str] = []
    """Columns or rasters on which the mean depends. Text columns become factors."""
    factors: Several[str] = []
    """Covariates that are factors although their levels look like numbers."""
    rasters: Several[Path] = []
    """GeoTIFFs or ESRI ASCII grids, or patterns for them. A covariate that the data or the targets
    lack is sampled from the band, or the file, that has its name."""
    groups: Several[str] | None = None
    """Columns of labels, such as a vessel or an observer. Each level gets a random intercept."""
    time: str | None = None
    """A column of numbers or dates."""
    replicate: str | None = None
    """A column that labels independent copies of the field."""
    error_sd: str | list[str] | None = None
    """The column with each row's known measurement error, as an sd, or one for each response."""
    trials: str | None = None
    """For the binomial family, the column with each row's number of trials. Left out, one."""
    exposure: str | None = None
    """For counts and amounts, the column with each row's time, area or population. The mean is
    in proportion to it, so its log is the offset."""
    layout: Literal["long", "wide", "pairs"] = "long"
    """`wide`: `response` is a pattern such as "z*", and each column that it matches is a replicate.
    `pairs`: a row has two sites, in the columns `<coord>_1` and `<coord>_2`."""
    geographic: bool = False
    """The first two coordinates are degrees, to be projected to km about the data's centre."""
    crs: str | None = None
    """The CRS of the first two coordinates, such as EPSG:32632. Left out, what the file states."""
    select: Selection = {}
    """For a column or NetCDF dimension, what to keep: a value, a {min, max} range, or a list."""
    missing: Codes = []
    """Codes that stand for a missing value, such as -9999, beside blanks, NA and the like. A list
    is for every column, and {depth: [-9]} is for one."""
    repeats: Literal["auto", "keep", "drop"] = "auto"
    """Rows with the same place, time and value. `auto` counts them once, unless chance explains
    them."""
    outliers: Literal["auto", "keep", "drop"] = "auto"
    """Values far from all others. `auto` names them, and leaves them out of a normal model."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for a column of numbers such as 1,234 that could be read either way."""
    date_format: str | None = None
    """How dates are written, such as "%d/%m/%Y", where the file does not make that plain. `excel`
    and `excel_1904` are for serial numbers such as 43831."""
    calendar: Calendar | None = None
    """The calendar of dates in a table. Left out, standard. A NetCDF file states its own."""
    encoding: str | None = None
    """The code page of a text file that is not Unicode, such as cp1251. Left out, cp1252."""
    sheet: str | None = None
    """The sheet, the data frame of an .rda file or the GeoPackage layer, where several would do."""

    @property
    def paths(self) -> list[Path]:
        return self.path if isinstance(self.path, list) else [self.path]

    @property
    def title(self) -> str:
        """What messages call the data."""
        first, *others = self.paths
        return f"{first} and {len(others):,} more" if others else str(first)

    @property
    def short_title(self) -> str:
        """Without the folder."""
        return Path(self.title).name

    def files(self) -> list[Path]:
        """With each pattern replaced by the files that it now matches."""
        return expanded(self.paths)

    @property
    def responses(self) -> list[str]:
        return [self.response] if isinstance(self.response, str) else self.response

    @property
    def group_columns(self) -> list[str]:
        return self.groups or []

    @property
    def site_columns(self) -> list[list[str]]:
        """The coordinate columns of a row's site, or of each of its two sites."""
        if self.layout == "pairs":
            return [[f"{name}_{end}" for name in self.coords] for end in (1, 2)]
        return [self.coords]

    def plane_axis(self, column: str) -> int | None:
        """0 if `column` holds the first coordinate, and 1 if it holds the second."""
        planes = [names[:2] for names in (self.coords, *self.site_columns)]
        return next((names.index(column) for names in planes if column in names), None)

    def missing_in(self, column: str) -> list[Code]:
        if isinstance(self.missing, list):
            return self.missing
        return [
            code
            for key, codes in self.missing.items()
            if names_column(key, column)
            for code in codes
        ]

    @property
    def error_columns(self) -> list[str]:
        """The column of measurement errors for each response, if there are any."""
        if isinstance(self.error_sd, str):
            return [self.error_sd] * len(self.responses)
        return self.error_sd or []

    @property
    def effort(self) -> Effort | None:
        if self.trials:
            return Effort(key="trials", column=self.trials)
        return Effort(key="exposure", column=self.exposure) if self.exposure else None

    @field_validator("groups")
    @classmethod
    def _none_if_empty(cls, names: list[str] | None) -> list[str] | None:
        """So that a spec with no groups has one fingerprint, and its run stores no such key."""
        return names or None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: Any) -> Any:
        try:
            "a".encode(name or "ascii")
        except (LookupError, ValueError):
            raise ValueError(f"'{name}' is not a code page; name one such as cp1252") from None
        return name

    @field_validator("crs", mode="before")
    @classmethod
    def _known_crs(cls, crs: Any) -> Any:
        crs = f"EPSG:{crs}" if isinstance(crs, int) else crs
        if isinstance(crs, str):
            try:
                parsed(crs)
            except ValueError as fault:
                raise ValueError(f"{fault}; give a code such as EPSG:32632, or WKT") from None
        return crs

    @model_validator(mode="after")
    def _crs_suits_coords(self) -> Self:
        if self.crs is None:
            return self
        if len(self.coords) < 2:
            raise ValueError("crs needs two coordinates; remove it")
        if (plane := east_first(self.coords)) != tuple(self.coords[:2]):
            raise ValueError(f"with a crs, east comes first; write coords: [{', '.join(plane)}]")
        if self.geographic and not parsed(self.crs).is_geographic:
            raise ValueError("geographic is for degrees, and this crs is projected; remove one")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in (name for name in self.group_columns if name in self.covariates):
            raise ValueError(
                f"'{name}' is both a covariate and a group; keep it in covariates for a fixed "
                "effect of each level, or in groups for a random one"
            )
        for names in (
            [*self.coords, *self.responses, self.time],
            [*self.coords, *self.responses, self.replicate],
            [*self.responses, *self.covariates],
            [*self.coords, *self.responses, *self.group_columns],
            [*self.responses, *set(self.error_columns)],
            [*self.responses, self.trials or self.exposure],
        ):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(f"the column '{twice[0]}' is named twice; give it one role")
        if self.error_sd is not None and len(self.error_columns) != len(self.responses):
            raise ValueError("error_sd should be one column, or one for each response")
        if self.trials and self.exposure:
            raise ValueError("trials is for the binomial family, and exposure for counts; give one")
        if self.layout != "long" and len(self.responses) > 1:
            raise ValueError(f"the {self.layout} layout takes one response; use the long layout")
        if self.rasters and (len(self.coords) < 2 or self.layout == "pairs"):
            raise ValueError("rasters needs one site in each row, with two coordinates; remove it")
        if self.geographic and len(self.coords) < 2:
            raise ValueError("geographic needs longitude and latitude in coords")
        first, second = self.coords[:2] if self.geographic else ("", "")
        if LATITUDE.fullmatch(first) and LONGITUDE.fullmatch(second):
            raise ValueError(f"longitude comes first; write coords: [{second}, {first}]")
        return self
