import numpy as np
import pandas as pd
import pytest
import xarray as xr

from deepspat_cli.errors import InputError
from deepspat_cli.readers import Data, guess_data, read_training
from deepspat_cli.workflows.init import init

ROWS = 30


@pytest.fixture
def table(tmp_path):
    """A file with random numbers in the columns of `header`."""

    def table(header, **columns):
        names = header.split(",")
        values = np.random.default_rng(1).uniform(1, 80, (ROWS, len(names)))
        frame = pd.DataFrame(values, columns=names).assign(**columns)
        frame.to_csv(path := tmp_path / "table.csv", index=False)
        return path

    return table


def roles(path):
    options = guess_data(path).options
    return ",".join([*options.coords, options.response]), options.geographic


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        (
            "gbifID,decimalLatitude,decimalLongitude,coordinateUncertaintyInMeters,individualCount",
            "decimalLongitude,decimalLatitude,individualCount",
        ),
        ("GEOID,INTPTLAT,INTPTLONG,rate", "INTPTLONG,INTPTLAT,rate"),
        ("ylat,xlong,capacity", "xlong,ylat,capacity"),
        ("lon,lat,Shape_Leng,Shape_Area,ph", "lon,lat,ph"),
        ("lon,lat,OSEAST1M,OSNRTH1M,ph", "lon,lat,ph"),
        (
            "taxonkey,decimallatitude,decimallongitude,taxonKey,organismquantity",
            "decimallongitude,decimallatitude,organismquantity",
        ),
        (
            "HaulNo,HaulDur,ShootLat,ShootLong,HaulLat,HaulLong,Depth,SurTemp,TotalNo",
            "ShootLong,ShootLat,TotalNo",
        ),
        ("StNo,HaulNo,HaulDur,SHOOTLAT,SHOOTLONG,SurTemp", "SHOOTLONG,SHOOTLAT,SurTemp"),
        (
            "State Code,Site Num,POC,Latitude,Longitude,Observation Count,Arithmetic Mean,AQI",
            "Longitude,Latitude,Arithmetic Mean",
        ),
        (
            "DAILY_OBS_COUNT,Daily Mean PM2.5 Concentration,SITE_LATITUDE,SITE_LONGITUDE",
            "SITE_LONGITUDE,SITE_LATITUDE,Daily Mean PM2.5 Concentration",
        ),
        (
            "LatitudeMeasure,LongitudeMeasure,DetectionLimit,ResultMeasureValue",
            "LongitudeMeasure,LatitudeMeasure,ResultMeasureValue",
        ),
        ("site_no,dec_lat_va,dec_long_va,alt_va,flow", "dec_long_va,dec_lat_va,flow"),
        ("USAF,WBAN,BEGIN_LAT,BEGIN_LON,END_LAT,END_LON,HAIL", "BEGIN_LON,BEGIN_LAT,HAIL"),
        ("PLATFORM_NUMBER,CYCLE_NUMBER,LATITUDE,LONGITUDE,TEMP", "LONGITUDE,LATITUDE,TEMP"),
        ("year,X,Y,depth,density,lat,lon", "lon,lat,density"),
        ("OBJECTID,lon,lat,POINT_X,POINT_Y,UTM_E,UTM_N,NO2", "lon,lat,NO2"),
        ("lon,lat,Easting,Northing,landcover,acid", "lon,lat,acid"),
        ("lon,lat,wind_x,wind_y", "lon,lat,wind_x"),
        ("lat,lon,elevation", "lon,lat,elevation"),
        ("lon,lat,y", "lon,lat,y"),
        ("lon,lat,no2,pop_density", "lon,lat,no2"),
        ("lon,lat,ph,bulk_density,Shape_Area", "lon,lat,ph"),
        ("lon,lat,long_term_mean", "lon,lat,long_term_mean"),
    ],
)
def test_standard_names(table, header, expected):
    assert roles(table(header)) == (expected, True)


@pytest.mark.parametrize("plane", ["Xloc,Yloc", "utmx,utmy", "UTM_E,UTM_N", "coords.x1,coords.x2"])
def test_names_of_projected_coordinates(table, plane):
    assert roles(table(f"SampleID,zinc,{plane}")) == (f"{plane},zinc", False)


def test_the_height_of_points_is_the_response_if_nothing_else_is(table):
    assert roles(table("X,Y,depth"))[0] == "X,Y,depth"


def test_a_column_that_counts_the_rows_has_no_role(table):
    assert roles(table("n,a,b,c", n=range(ROWS)))[0] == "a,b,c"


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize(
    "header", ["X,x,y,zinc", "X,lon,lat,zinc", "X.1,X,Y,zinc", "...1,lon,lat,zinc"]
)
def test_row_names_that_r_has_read_back_have_no_role(table, header, step):
    label, expected = header.split(",", 1)
    assert roles(table(header, **{label: range(1, step * ROWS + 1, step)}))[0] == expected


def test_an_x_in_rising_whole_numbers_is_a_coordinate_beside_its_y(table):
    assert roles(table("X,Y,zinc", X=range(0, 3 * ROWS, 3)))[0] == "X,Y,zinc"


@pytest.mark.parametrize(
    "second",
    ["x_albers,y_albers", "X_scaled,Y_scaled", "UTMX_NAD83,UTMY_NAD83", "E,N", "row,col", "s1,s2"],
)
def test_what_may_be_a_second_pair_of_coordinates_yields_to_another_column(table, second):
    assert roles(table(f"lon,lat,{second},density"))[0] == "lon,lat,density"


def test_coordinates_and_identifiers_alone_are_refused(table):
    with pytest.raises(InputError, match="left to be the response"):
        init(table("gbifID,decimalLatitude,decimalLongitude,x,y"))


@pytest.mark.parametrize(
    ("header", "response"),
    [
        ("lon,lat,drought_code", "drought_code"),
        ("lon,lat,east,north", "east"),
        ("X,Y,density,Lat", "density"),
    ],
)
def test_a_response_may_sound_like_a_label_but_is_no_lone_coordinate(table, header, response):
    assert guess_data(table(header)).options.response == response


def test_the_duration_of_a_haul_is_the_exposure(table):
    text = init(table("HaulDur,ShootLat,ShootLong", TotalNo=np.arange(ROWS) % 7))
    assert "\n  exposure: HaulDur" in text


def test_the_time_is_that_of_the_observation(table):
    days = pd.date_range("2020", periods=ROWS)
    path = table("z", modified=days[::-1], eventDate=days, x=[0, 1] * 15, y=[0, 1, 2] * 10)
    assert guess_data(path).options.time == "eventDate"


@pytest.mark.parametrize(
    ("east", "north", "forms"),
    [
        ("longitude", "latitude", ("-3 {} 40", "51 {} 11")),
        ("b", "a", ("3°{}'40\"W", "N51°{}.5'")),
        ("LON", "LAT", ("003{}40W", "51{}11N")),
    ],
)
def test_angles_are_found(table, east, north, forms):
    minutes = range(10, 10 + ROWS)
    columns = {"station": "S{}", "clock": "12:{}:00", north: forms[1], east: forms[0]}
    path = table("temp,rain", **{name: [*map(f.format, minutes)] for name, f in columns.items()})
    assert roles(path) == (f"{east},{north},temp", True)
    assert len(read_training(guess_data(path).options).data) == ROWS


def test_minutes_in_a_column_of_their_own_are_pointed_out(table):
    assert "lat_min" in guess_data(table("lat_deg,lat_min,lon_deg,lon_min,z")).doubts["coords"]


def test_standard_names_in_the_wrong_order_are_warned_of(table, caplog):
    coords = ["decimalLatitude", "decimalLongitude"]
    path = table(",".join([*coords, "z"]))
    read_training(Data(path=path, coords=coords, response="z", geographic=True))
    assert "write coords: [decimalLongitude, decimalLatitude]" in caplog.text


def test_netcdf_points_with_an_identifier_and_cf_standard_names(tmp_path):
    values = np.random.default_rng(1).random((4, 5))
    marks = [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]
    columns = zip(["stationID", "a", "b", "snow"], values, [{}, *marks, {}], strict=True)
    dataset = xr.Dataset({name: ("obs", cells, attrs) for name, cells, attrs in columns})
    dataset.to_netcdf(path := tmp_path / "a.nc")
    assert roles(path) == ("a,b,snow", False)


@pytest.mark.parametrize("effort", ["swept", "area_swept", "TowHours"])
@pytest.mark.parametrize(("name", "is_rate"), [("catch_kg", False), ("density", True)])
def test_a_catch_is_the_response_beside_its_effort(table, effort, name, is_rate):
    text = init(table(f"lon,lat,{effort}", **{name: np.arange(ROWS) % 3 * 1.25}))
    assert f"response: {name} " in text
    assert "# family: tweedie" in text
    assert (f"# exposure: {effort} " in text) != is_rate


def test_vessels_and_observers_are_suggested_as_groups(table):
    path = table("lon,lat,z,vessel_length", Vessel=["A", "B"] * 15, observer_id=[4, 7, 9] * 10)
    assert "\n  # groups: [Vessel, observer_id] " in init(path)
    assert "groups" not in init(table("lon,lat,z", vessel="A"))
