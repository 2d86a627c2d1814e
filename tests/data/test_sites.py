import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from factorjax.data import match_sites, read_data, read_sites
from factorjax.errors import FactorjaxWarning, InputError


def sites(text, **options):
    return read_sites(io.StringIO(text.replace("|", "\n")), **options)


def data(*names):
    return read_data({name: [1.5, 2.5] for name in names})


def test_altitude_is_only_a_covariate():
    found = sites("alt_m,Northing (km),Station ID,Easting (km),soil|9,0,01,0,clay|500,4,02,3,sand")
    assert (found.names, found.geographic) == (("01", "02"), False)
    assert_array_equal(found.coordinates, [[0, 0], [3, 4]])
    assert_array_equal(found.distances(), [[0, 5], [5, 0]])
    assert_array_equal(found.covariates["alt_m"], [9.0, 500.0], strict=True)
    assert found.covariates["soil"].tolist() == ["clay", "sand"]
    assert read_sites(found) is found
    assert read_sites(found, coordinates="alt_m").distances()[0, 1] == 491


@pytest.mark.parametrize("coordinates", [None, "LATITUDE,Long"])
def test_degrees_give_chords_in_km(coordinates):
    found = sites("site,LATITUDE,Long|a,0,0|b,0,60|c,90,10", coordinates=coordinates)
    assert found.coordinate_names == ("Long", "LATITUDE")
    assert_allclose(found.distances()[0], 6371.0088 * np.sqrt([0, 1, 2]), rtol=1e-14)


def test_bare_arrays_and_indexes():
    found = read_sites(np.eye(3))
    assert (found.coordinate_names, found.named) == (("x", "y", "z"), False)
    assert read_sites([0, 2]).distances()[0, 1] == 2
    assert read_sites([[0, 0], [60, 0]], geographic=True).distances()[0, 1] > 6371
    assert sites("a,1.5,2|b,3.5,4").names == ("a", "b")
    frame = pd.DataFrame({"x": [0, 1], "y": [2, 3]}, index=pd.Index([17, 4], name="wmo"))
    assert read_sites(frame).names == ("17", "4")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,x,y,lon,lat|a,1,2,3,4", "several columns.*--coordinates"),
        ("site,u,v|a,1,2", "no x and y.*--coordinates"),
        ("site,x_km,y_m|a,1,2", "mix metres and km"),
        ("site,lon,lat|a,45,120", "line 2, column 'lat': '120' is not a latitude"),
        ("site,x,y|a,1,2|b,,2", "line 3, column 'x'"),
        ("site,x,y|a,1,2|a,3,4", "same name: 'a'"),
        ("site,x,y,alt|a,1,2,10|a,1,2,20", "same name: 'a'"),
        ("1.5,2,3,4|5.5,6,7,8", "one to three"),
    ],
)
def test_unusable_sites(text, message):
    with pytest.raises(InputError, match=message):
        sites(text)


def test_a_fill_value_in_a_covariate_warns():
    with pytest.warns(FactorjaxWarning, match="column 'alt', row 2"):
        sites("site,x,y,alt|a,1,2,30|b,3,4,-999.9")


def test_matching_reorders_everything():
    matched = match_sites(sites("site,x,y,alt|b,1,2,10|DE  KOOY,3,4,20"), data("De Kooy", "b"))
    assert matched.names == ("De Kooy", "b")
    assert_array_equal(matched.coordinates, [[3, 4], [1, 2]])
    assert_array_equal(matched.covariates["alt"], [20, 10])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,x,y|8,3,4|7,1,2", "leading zeros"),
        ("site,x,y|008,3,4|009,1,2|007,1,2", "left out: '009'"),
        ("x,y|1,2|3,4", "by position"),
    ],
)
def test_a_match_that_could_hide_a_mistake_warns(text, message):
    with pytest.warns(FactorjaxWarning, match=message):
        assert_array_equal(match_sites(sites(text), data("007", "008")).points, [[1, 2], [3, 4]])


def test_position_is_silent_only_without_any_names():
    assert not match_sites(read_sites(np.eye(2)), read_data(np.eye(2))).named
    with pytest.warns(FactorjaxWarning, match="by position"):
        assert match_sites(sites("site,x|b,1|a,2"), read_data(np.eye(2))).names == ("b", "a")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,x,y|a,1,2|c,3,4", "column 'b'. Sites without a column: 'c'"),
        ("x,y|1,2|3,4|5,6", "2 columns but there are 3 sites"),
        ("site,x,y|a,0,2|b,-0.0,2", "'a' and 'b' are at the same place"),
        ("site,lon,lat|a,-10,2|b,350,2", "same place"),
    ],
)
def test_mismatches(text, message):
    with pytest.raises(InputError, match=message):
        match_sites(sites(text), data("a", "b"))


@pytest.mark.parametrize(
    "names",
    [
        "gauge_lat,gauge_lon",
        "LAT_GAGE,LNG_GAGE",
        "dec_lat_va,dec_long_va",
        "geoBreite,geoLaenge",
        "StationLatitude,StationLongitude",
        "Latitude [deg N],Longitude [deg E]",
        "latitud,longitud",
        "lat_pp,long_pp",
        "XLAT,XLONG",
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_usual_names_of_degrees_in_either_order(names, named):
    content = f"site,long_name,{names}|a,Alder,60,10|b,Birch,61,12"
    found = sites(content, coordinates=names if named else None)
    assert (found.geographic, found.distance_unit) == (True, "km")
    assert_array_equal(found.coordinates, [[10, 60], [12, 61]])


@pytest.mark.parametrize(
    "place",
    [
        "-33:30:36;-000:45:00",
        "33°30'36\"S;0°45'W",
        "33° 30′ 36″ S;0° 45′ 0″ W",
        "S 33 30 36;W 0 45 00",
        "33°30.6'S;0.75W",
        "33d30m36sS;-0d45m0s",
        "333036S;00045W",
    ],
)
def test_degrees_minutes_and_seconds(place):
    assert_allclose(sites(f"site;lat;lon|a;{place}").coordinates, [[-0.75, -33.51]], rtol=1e-14)


def test_hemispheres_name_the_axes():
    found = sites("site,u,v|a,50°30'N,4°15'E|b,51°N,1°W")
    assert_array_equal(found.coordinates, [[4.25, 50.5], [-1, 51]])


@pytest.mark.parametrize(
    "places",
    [
        [[4.4, 52.1], [6.5, 53.1]],
        [[-120, 35], [-70, 45]],
        [[-9, 38], [24, 65]],
        [[-33, 151], [-27, 153]],
    ],
)
def test_coordinates_that_look_like_degrees(places):
    for source in (places, pd.DataFrame(places, columns=["x", "y"])):
        with pytest.warns(FactorjaxWarning, match="look like degrees.*--geographic"):
            assert not read_sites(source).geographic
        assert not read_sites(source, geographic=False).geographic
    assert read_sites(pd.DataFrame(places, columns=["x_km", "y_km"])).distance_unit == "km"


def test_a_plane_does_not_look_like_degrees():
    for side in (1, 10, 100, 1e5):
        found = read_sites(np.random.default_rng(0).uniform(0, side, (12, 2)))
        assert found.distance_unit == "units of x and y"


def test_a_station_of_a_long_file_may_move_only_a_little():
    content = (
        "station,date,lon,lat,q|a,2001-01-01,3,50,1|a,2001-01-02,3.01,50,2|b,2001-01-01,4,51,3"
    )
    with pytest.warns(FactorjaxWarning, match="'a' is at both"):
        assert_array_equal(sites(content).coordinates, [[3.01, 50], [4, 51]])
    with pytest.raises(InputError, match="same name: 'a'"):
        sites(content.replace("3.01", "5"))


def test_degrees_in_several_columns_or_signed_by_their_name():
    found = sites("site,lat_deg,lat_min,lon_deg,lon_min|a,50,30,-4,15")
    assert_array_equal(found.coordinates, [[-4.25, 50.5]])
    assert_array_equal(sites("site,lat_S,lon_E|a,30.5,144").coordinates, [[144, -30.5]])
    with pytest.raises(InputError, match=r"'0.75-' is not a number"):
        sites("site,lat,lon|a,50,0.75-")


def test_words_that_all_the_columns_share_are_no_part_of_a_sites_name():
    sites = read_sites({"site": ["0612", "0613"], "x": [0, 3], "y": [0, 4]})
    obs = read_data({"gauge_0613_daily": [1.5], "gauge_0612_daily": [2.5]})
    with pytest.warns(FactorjaxWarning, match="'gauge_0613_daily' was taken to be site '0613'"):
        assert match_sites(sites, obs).coordinates.tolist() == [[3, 4], [0, 0]]
    with pytest.raises(InputError, match="No site matches the columns 'gauge_0613'"):
        match_sites(sites, read_data({"gauge_0613": [1.5], "gauge_0614": [2.5]}))
