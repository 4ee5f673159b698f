"""Users' text stays text in the tables that the command writes."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from dengue_jax._cli.tables import csv_text


def rows_of(text, delimiter=","):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "＝1", '=T("a,b")'])
def test_a_formula_is_marked_as_text_wherever_it_stands(text):
    table = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text))
    assert rows_of(csv_text(table)) == [[f"'{text}"] * 2] * 2


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_way_of_splitting_starts_a_cell_with_a_formula(delimiter):
    table = pd.DataFrame({"n": 1, "region": ["a;=1+1", "a\t=1+1", "a\r=1+1", "a,=1+1", "\t=1"]})
    cells = [cell for row in rows_of(csv_text(table), delimiter) for cell in row]
    assert not [cell for cell in cells if cell.startswith("=")]


def test_other_text_and_numbers_are_as_they_were():
    table = pd.DataFrame(
        {
            "region": ["เชียงใหม่", 'St "Ann", North', "-12", None],
            "value": [-1 / 3, 12345678.0, np.nan, 2.5e-9],
            "start": pd.to_datetime(["2020-01-01"] * 3 + [None]),
        }
    )
    assert rows_of(csv_text(table, index=False)) == [
        ["region", "value", "start"],
        ["เชียงใหม่", "-0.333333", "2020-01-01"],
        ['St "Ann", North', "12345678", "2020-01-01"],
        ["-12", "", "2020-01-01"],
        ["", "2.5e-09", ""],
    ]
