"""Observation tables in the forms that people save them in."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import enslm
from enslm import InputError, read_observations

CLEAN = "lat,lon,value,std\n10.5,-20.25,1285.5,0.5\n-3,40,1290,1.25\n"
FORMS = {
    "semicolons and decimal commas": "lat;lon;value;std\n10,5;-20,25;1285,5;0,5\n-3;40;1290;1,25\n",
    "quoted decimal commas": 'lat,lon,value,std\n"10,5","-20,25","1285,5","0,5"\n-3,40,1290,"1,25"\n',
    "grouped digits": 'lat,lon,value,std\n10.5,-20.25,"1,285.5",0.5\n-3,40,"1,290",1.25\n',
    "German grouping": "lat;lon;value;std\n10,5;-20,25;1.285,5;0,5\n-3;40;1.290;1,25\n",
    "French grouping": "lat\tlon\tvalue\tstd\n10,5\t-20,25\t1\u202f285,5\t0,5\n-3\t40\t1\u00a0290\t1,25\n",
    "aligned columns": "  lat   lon     value  std\n 10.5  -20.25  1.2855D3 0.5\n -3     40     1290   1.25",
    "a commented header": "# cruise 7\n# lat lon value std\n10.5 -20.25 1285.5 0.5\n# calm\n-3 40 1290 1.25\n",
    "markdown": "| lat | lon | value | std |\n|---|---|---|---|\n"
    "| 10.5 | -20.25 | 1285.5 | 0.5 |\n| -3 | 40 | 1290 | 1.25 |\n",
    "Excel's hint": "sep=;\r\n" + CLEAN.replace(",", ";").replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "aliases in another order": "Sigma,Observed,LONGITUDE (°E),Latitude [deg]\n"
    "0.5,1285.5,-20.25,10.5\n1.25,1290,40,-3\n",
    "title, units, gaps and a total": "Buoys: lat, lon and value,,,\n,,,\nlat,lon,value,std\ndeg N,deg E,K,K\n\n"
    "10.5,-20.25,1285.5,0.5\n,,,\nlat,lon,value,std\n-3,40,1290,1.25\nTotal,,2575.5,\nSource: the ship's log\n",
    "an index and trailing commas": ",lat,lon,value,std,\n0,10.5,-20.25,1285.5,0.5,\n1,-3,40,1290,1.25,\n",
    "hemispheres": "lat,lon,value,std\n10°30'N,20.25 W,1285.5,0.5\n\u22123,40E,1290,+1.25\n",
    "a variance": "lat,lon,value,variance\n10.5,339.75,1285.5,0.25\n-3,40,1290,1.5625\n",
    "the variable's own name": 'station,lat,lon,t,t_std\n"Nord, 2",10.5,-20.25,1285.5,0.5\nSüd,-3,40,1290,1.25\n',
    "Celsius": "lat,lon,value (°C),std\n10.5,-20.25,1012.35,0.5\n-3,40,1016.85,1.25\n",
    "Fahrenheit": "lat,lon,value,std,units\n10.5,-20.25,1854.23,0.9,degF\n-3,40,1290,1.25,kelvin\n",
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac-roman"]


def field(**more):
    coords = {**more, "lat": [-30.0, 30], "lon": [-60.0, 60]}
    state = xr.DataArray(np.full([len(v) for v in coords.values()], 1287.0), coords, name="t", attrs={"units": "K"})
    return enslm.Gaussian(state, std=5)


@pytest.fixture
def read(tmp_path):
    def read(text, background=None, saved_as="utf-8", **options):
        (tmp_path / "obs.csv").write_bytes(text.encode(saved_as))
        return read_observations(tmp_path / "obs.csv", background or field(), **options).table

    return read


def assert_clean(table):
    table = table.assign(lon=(table.lon + 180) % 360 - 180)
    np.testing.assert_allclose(
        table[["lat", "lon", "value", "std"]], [[10.5, -20.25, 1285.5, 0.5], [-3, 40, 1290, 1.25]]
    )
    assert (table.status == "used").all()


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, read):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(encoding, read):
    assert_clean(read(FORMS["the variable's own name"], saved_as=encoding))


def test_columns_and_errors_by_flag(read):
    assert_clean(
        read(
            CLEAN.replace("lat,lon,value,std", "Breite,Länge,Wert,Fehler"),
            columns={"lat": "breite", "lon": "Länge", "value": "3", "std": "Fehler"},
        )
    )
    assert_clean(read(CLEAN.partition("\n")[2], columns={"lat": "1", "lon": "2", "value": 3, "std": 4}))
    assert read("lat,lon,value\n0,0,1287\n", std=0.3)["std"][0] == 0.3


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["2020-03-04T06:00:00Z", "2020-03-05 01:00+01:00"], {}),
        (["2020/3/4 6:00", "20200305"], {}),
        (["4 Mar 2020 6:00 AM", '"March 5, 2020"'], {}),
        (["04.03.2020 06:00", "05.03.2020"], {"date_order": "dmy"}),
        (["3/4/20 06:00", "3/5/20"], {"date_order": "mdy"}),
        (["04/03/2020 06:00", "05/03/2020", "13/03/2020"], {}),
        (["03/04/2020 06:00", "03/05/2020", "03/13/2020"], {}),
    ],
)
def test_dates(cells, options, read):
    state = field(time=pd.to_datetime(["2020-03-04", "2020-03-06"])).mean + xr.DataArray([0, 48], dims="time")
    table = read(
        "lat,lon,value,std,time\n" + "".join(f"0,0,1300,1,{cell}\n" for cell in cells),
        enslm.Gaussian(state, std=9),
        **options,
    )
    np.testing.assert_allclose(table.background[:2] - 1287, [6, 24])
    assert table.status[2:].tolist() in ([], ["outside the time span"])


@pytest.mark.parametrize("columns", ["date,time\n2020-03-04,06:00", "year,month,day,hour\n2020,3,4,6"])
def test_dates_in_several_columns(columns, read):
    state = field(time=pd.to_datetime(["2020-03-04", "2020-03-06"])).mean + xr.DataArray([0, 48], dims="time")
    header, row = columns.split()
    assert read(f"{header},lat,lon,value,std\n{row},0,0,1300,1\n", enslm.Gaussian(state, std=9)).background[0] == 1293


def test_every_drop_has_its_reason(read):
    state = xr.DataArray(
        [[0, 0, np.nan]] * 2,
        {"lat": [0.0, 1], "lon": [0.0, 1, 2], "time": np.datetime64("2020-01-01")},
        ("lat", "lon"),
        "t",
    )
    rows = {
        "0,0,0.1,1,t,2020-01-01,good": "used",
        "0,0,NA,1,t,2020-01-01,good": "missing",
        "0,0,-999,-999,t,2020-01-01,good": "missing",
        ",0,0,1,t,2020-01-01,good": "missing",
        "5,0,0,1,t,2020-01-01,good": "off the grid",
        "0,1.9,0,1,t,2020-01-01,good": "on land",
        "0,0,0,1,t,2020-01-03,good": "outside the time span",
        "0,0,0,1,t,2020-01-01,bad": "flagged",
        "0,0,0,1,salt,2020-01-01,good": "another variable",
        "0,0,6,1,t,2020-01-01,good": "gross error",
    }
    table = read(
        "\n".join(["lat,lon,value,std,variable,time,qc", *rows]),
        enslm.Gaussian(state, std=1),
        time_window=12,
        gross_error=4,
    )
    assert table.status.tolist() == list(rows.values())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "obs.csv is empty"),
        ("lat,lon,value,std\n", "no observations"),
        ("1,2,3,4\n", "no header"),
        ("lat,lon,value\n0,0,1\n", "`std=`"),
        ("lat,lon,value,std\n0,0,1287,1\n0,0,12o7,1\n", "line 3: the value '12o7' is not a number"),
        ("lat,lon,value,std\n0,0,1287,1\n0,5,0,5,1287,1\n", "line 3: there are 6 cells"),
        ("lat,lon,value,std\n0,0,1287,1\n0,0,12", "cut short"),
        ('lat,lon,value,std\n0,0,"1,287",1\n', "`decimal=`"),
        ('lat,lon,value,std,note\n0,0,1287,1,"a\n0,0,1287,1,b\n', "unclosed quote"),
        ("lat,lon,obs,measured,std\n0,0,1,2,1\n", '`columns={"value": '),
        ("lat,lon,value,std,flag\n0,0,1287,1,0\n0,0,1287,1,1\n", "`good_flags=`"),
        ("lat,lon,value [m/s],std\n0,0,1,1\n", "'m/s', which cannot be converted"),
        ("lat,lon,value,std\n120,0,1,1\n", "swapped"),
        ("lat,lon,depth,value,std\n0,0,0,1287,1\n0,0,90,1280,1\n", "`max_depth=`"),
        ("lat,lon,value,std\n0,0,1.5-100,1\n", "'1.5-100' is not a number"),
        ("PK\x03\x04", "Save it as CSV"),
    ],
)
def test_what_cannot_be_read_is_named(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_day_and_month_are_never_swapped_in_silence(read):
    background = field(time=pd.to_datetime(["2020-01-01", "2020-12-31"]))
    for cells, message in [("03/04/2020", "`date_order=`"), ("2020-13-04", "not a date"), ("43894", "not a date")]:
        with pytest.raises(InputError, match=message):
            read(f"lat,lon,value,std,time\n0,0,1287,1,{cells}\n", background)
    assert len(read("lat,lon,value,std,time\n0,0,1287,1,03/04/2020\n")) == 1, "a date that is not needed is not judged"


def test_an_unstated_kelvin_offset_draws_a_warning(read):
    with pytest.warns(enslm.EnslmWarning, match="Celsius"):
        read("lat,lon,value,std\n0,0,1014,1\n")
    with pytest.warns(enslm.EnslmWarning, match="the background states none"):
        read("lat,lon,value,std\n0,0,1014,1\n", enslm.Gaussian(field().mean.drop_attrs(), std=5), units="degC")


def test_depth_follows_the_backgrounds_sense_and_units(read):
    z = xr.Variable("z", [-2.0, 0], {"positive": "up", "units": "km"})
    state = field(z=[-2.0, 0]).mean.assign_coords(z=z) + xr.DataArray([20, 0], dims="z")
    assert read("lat,lon,Depth (m),value,std\n0,0,500,1290,1\n", enslm.Gaussian(state, std=1)).background[0] == 1292


def test_qualifiers_in_headers_and_a_variables_own_flag(read):
    state = field(time=pd.to_datetime(["2020-03-04", "2020-03-06"])).mean
    state = state.copy(data=state + np.array([0, 48])[:, None, None] + state.lon.values / 100)
    text = "date (UTC+2),hour,minute,lat,lon (deg W),t (degF),variance (K2),t_qc\n2020-03-04,12,30,0,20,1860,4,{}\n"
    table = read(text.format("good"), enslm.Gaussian(state, std=9))
    assert (table.background[0], table["std"][0]) == pytest.approx((1287 + 10.5 - 0.2, 2))
    with pytest.raises(InputError, match="1 flagged"):
        read(text.format("bad"), enslm.Gaussian(state, std=9))
