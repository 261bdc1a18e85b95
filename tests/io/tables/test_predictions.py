"""Tables as programs print them."""

import csv

import numpy as np
import pytest

from enslm import InputError
from enslm.io.records import Reading, Wanted
from enslm.io.tables.observations import read_table
from enslm.io.tables.predictions import read_printed_table


@pytest.fixture
def read(tmp_path):
    def read(text, variable=None, encoding="utf-8"):
        (tmp_path / "out").write_bytes(text.encode(encoding))
        return read_printed_table(tmp_path / "out", variable)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "15 -999\n2e-100",
        "# time value\n\f 1.5D+01\t\t-999.\n\n! done\n 0.2-099\n",
        "15,\t-999,\r\n2e-100,\r\n",
        '"15";"-999";"2e-100"\n',
        '"15,-999,2e-100"\n',
        '# a 5", "pipe\nhead\n15\n-999\n2e-100\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_numbers_in_order(text, encoding, read):
    np.testing.assert_array_equal(read(text, encoding=encoding), [15, -999, 2e-100])


def test_no_labelled_row_is_taken_for_a_remark(read):
    output = read("name value\n%RH 1\ntotal 2\nmean 3\n")
    assert output.to_series().to_dict() == {"%RH": 1, "total": 2, "mean": 3}
    assert read("cell;value\n1,2;5\n2,2;6\n").to_series().to_dict() == {"1,2": 5, "2,2": 6}


@pytest.mark.parametrize("separator", ",; ")
def test_both_readers_agree_with_the_csv_module(separator, tmp_path):
    rows = {"Portland, OR": 1.5, 'the "Deep"; east': -2e-7, "Süd": 3.0}
    with open(tmp_path / "out", "w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=separator).writerows([("station", "value"), *rows.items()])
    assert read_printed_table(tmp_path / "out", None).to_series().to_dict() == rows
    observed = read_table(tmp_path / "out", Wanted({}, {"station": False}), Reading()).rows
    assert dict(zip(observed.station, observed.value)) == rows


@pytest.mark.parametrize(
    ("text", "variable", "message"),
    [
        ("# nothing\n", None, "holds no numbers"),
        ("1 2\n3,4\n", None, "'3,4' where a number should be"),
        ("1,,2\n", None, "'' where a number should be"),
        ("1 2\n", "head", "needs a header"),
        ("a,b\n1,2\n3\n", "a", "same length"),
        ('1,2\n"1,5","2,5"\n', None, "'1,5' where a number should be"),
        ("time;value\n1;2,5\n2;3,5\n", None, "'2,5' where a number should be"),
        ("time head\n1 *****\n2 *****\n", None, "Say which column"),
        ("time,head\n1,2\n", None, "Say which column"),
    ],
)
def test_what_cannot_be_read_is_named(text, variable, message, read):
    with pytest.raises(InputError, match=message):
        read(text, variable)
