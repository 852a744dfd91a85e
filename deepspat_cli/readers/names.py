"""What columns are usually called: in everyday tables, and in the standards of data archives.

Among those are Darwin Core, eBird, ICES DATRAS, CF, Argo, and the tables of NOAA, EPA and USGS.
"""

import re
from collections.abc import Iterable

NEW_WORD = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def words(name: str) -> str:
    """`name` in lower case, with one space between its words: gbifID is "gbif id"."""
    return " ".join(re.findall(r"[^\W_]+", NEW_WORD.sub(" ", name))).lower()


class Names:
    """The names whose words are the pattern `whole`, or have the pattern `part` among them.

    A space in a pattern is optional, so "shoot lat" is ShootLat, shoot_lat and SHOOTLAT.
    """

    def __init__(self, part: str = "(?!)", whole: str = "(?!)") -> None:
        pattern = rf"(?<![a-z])(?:{part})(?![a-z])|^(?:{whole})$"
        self._pattern = re.compile(pattern.replace(" ", " ?"))

    def __contains__(self, name: str) -> bool:
        return bool(self._pattern.search(words(name)))

    def rest(self, name: str) -> str:
        """What a name says besides: "start" for StartLat as a latitude."""
        return self._pattern.sub("", words(name), count=1).strip()

    def among(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in self]

    def shortest(self, names: Iterable[str]) -> str | None:
        return min(self.among(names), key=len, default=None)


def _degrees(word: str) -> Names:
    """`word` by itself, or run together with another, as in SHOOTLAT and latdd."""
    before = "decimal|dec|shoot|haul|start|begin|end|site|station|gps|geo|intpt|x|y"
    return Names(f"(?:{before})?(?:{word})(?:dd|dec|deg)?")


LONGITUDE = _degrees("lon|lng|long|longitude?|longitudine|geo laenge")
LATITUDE = _degrees("lat|latitude?|latitudine|geo breite")


def _axis(word: str) -> Names:
    """`word` with nothing beside it but what speaks of a map, as in POINT_X and utm_e_km."""
    of_maps = (
        r"utm|coord(?:inate)?s?|loc|pos|point|proj(?:ection|ected)?|centroid|cent(?:er|re)|grid|"
        r"map|gps|site|station|plot|epsg|wgs|nad|etrs|gda|bng|lv|albers|laea|k?m|ft|\d{2,}"
    )
    return Names(whole=f"(?:(?:{of_maps}) )*(?:{word})(?: (?:{of_maps}))*")


PLANES = (
    (LONGITUDE, LATITUDE),
    (Names(whole="x"), Names(whole="y")),
    (Names("eastings?|rechtswert|oseast"), Names("northings?|hochwert|osnrth")),
    (_axis("x|xc|rlon|east|utm e|coords x1"), _axis("y|yc|rlat|north|utm n|coords x2")),
)
"""The names of two coordinates, the likeliest first. Such a pair is never anything else."""
POSSIBLE_PLANES = (
    (Names("east"), Names("north")),
    (Names(whole="(?:coords? )?[sx] 1"), Names(whole="(?:coords? )?[sx] 2")),
    (Names("x|xc|xcoord|rlon"), Names("y|yc|ycoord|rlat")),
)
"""These may as well be measurements, such as wind_x and wind_y."""
TERSE_PLANES = (
    (Names(whole="e"), Names(whole="n")),
    (Names(whole="col|column"), Names(whole="row")),
)
"""These say too little to be taken for the coordinates, but make an unlikely response."""
MINUTES = Names("min|minutes")

_NUMBERED = (
    "source|object|station|stn?|site|sample|record|row|plot|cell|grid|geo|point|event|gbif|"
    "haul|tow|trip|cruise|cast|cycle|platform|profile|well|catalog|field|serial|taxon|species"
)
IDENTIFIER = Names(
    f"id|fid|gid|uid|uuid|key|code|fips|aphia|row name|(?:{_NUMBERED}) (?:id|no|nr|num|number)",
    whole=r"index|unnamed \d+|station|stn|site|usaf|wban|wmo|poc|spec code",
)
UNNAMED = Names(whole=r"x|[xv]? \d+")
"""What R calls a column of row names as it reads a table back: X, X.1, V1 or ...1."""
AMBIGUOUS = Names("index|code|east|north")
"""These label or place rows, or are measurements: a drought index, or the parts of a current."""
DATE = Names("date|datum|fecha|date time|timestamp")
OBSERVED_ON = Names(whole="(?:event|observation|sample|activity start)? date(?: local)?")
"""As against the dates on which a record was changed or published."""
TIME = Names(whole="t|time|year|yr|day|month|week|juld|(?:survey|sample) year")
REPLICATE = Names("rep|replicate|member|ensemble|realization|realisation|draw")
VERTICAL = Names("depth|top|altitude|alt|height|level|pressure|pres")
PROFILE = Names("profile|pedon|core|borehole|hole|well|cast|sounding|pit|station|site|[a-z]*id")

RESPONSE = Names(
    whole="z1?|value|response|observed|individual count|organism quantity|measurement value|"
    "total no|hl no at lngt|cpue.*|arithmetic mean|sample measurement|daily .* concentration|"
    "result(?: measure value| va)?|data value|obs value"
)
PRESENCE = Names("presence|present|occurrence|occupied|detected|infected")
COUNT = Names(
    "counts?|cases|deaths|events|abundance|n?pos|positives?|successes|infected",
    whole="total no|hl no at lngt",
)
CATCH = Names("catch|biomass|density|dens|cpue")
RATE = Names("density|dens|cpue|per")
"""These have been divided by their effort already."""
SHARE = Names("cover|coverage|share|proportion|prop|fraction|frac")
TRIALS = Names("trials|tested|examined|sampled|n?tot|total|n")
EXPOSURE = Names(
    "exposure|effort|seconds|minutes|hours|duration|haul dur|sample size value|area|population|"
    "pop|expected|swept"
)
GROUP = Names(whole="(?:vessel|ship|boat|observer|lab|laboratory)(?: (?:id|code|name|no))?")
ANCILLARY = Names(
    "index|station|site|flag|qc|mask|attributes|sd|se|err|error|cov|uncertainty|precision|"
    "accuracy|elev|elevation|alt|altitude|height|depth|date|time|year|quarter|month|day|hour|"
    "class|category|type|zone|stratum|land cover|land use|haul dur|duration|effort",
    whole="yr|mo|week|doy|juld|minute|mdl|observation percent|sweep lngt|sample size value|"
    "shape (?:area|length|leng)",
)
"""What describes a measurement, or its place and time, and is seldom the thing to map."""
