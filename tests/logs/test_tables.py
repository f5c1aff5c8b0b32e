"""Side tables."""

import pandas as pd
import pytest

from replay.logs.columns.side_tables import read_table
from replay.utils.errors import InputError
from tests.logs.support import write


def test_text_is_trimmed_and_otherwise_kept(tmp_path):
    path = write(tmp_path / "table.csv", "\ufeff resource \n007\n Spring sale \n")
    assert read_table(path).to_dict(as_series=False) == {"resource": ["007", "Spring sale"]}


def test_numbers_under_numeric_names_and_a_title(tmp_path):
    path = write(tmp_path / "table.csv", "My policy\n\n1;2;A;a\n0,5;25%;;0\n1;0;0,25;0\n")
    expected = {"1": [0.5, 1], "2": [0.25, 0], "A": [None, 0.25], "a": [0, 0]}
    assert read_table(path, numbers=True).to_dict(as_series=False) == expected


def test_numbers_in_memory_are_exact():
    frame = pd.DataFrame({0: [1 / 3, 1e-20], 1: [2 / 3, 1.0]})
    assert read_table(frame, numbers=True).rows() == [(1 / 3, 2 / 3), (1e-20, 1)]


def test_a_cell_that_is_no_number(tmp_path):
    path = write(tmp_path / "table.csv", "a,b\n0.5,0.5\n0.5,half\n")
    with pytest.raises(InputError, match=r"row 2 \(line 3\): 'b' is 'half'"):
        read_table(path, numbers=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("p\n0,5\n0,25\n0,125\n", {"p": [0.5, 0.25, 0.125]}),
        ("p mail\r\n1\r\n0,5\r\n0\r\n1,5E-05\r\n", {"p mail": [1, 0.5, 0, 1.5e-5]}),
        ("My policy\n1,2\n0,1\n1,0\n", {"1": [0, 1], "2": [1, 0]}),
    ],
)
def test_the_commas_of_a_single_column_are_decimal_marks(text, expected, tmp_path):
    table = read_table(write(tmp_path / "table.csv", text), numbers=True)
    assert table.to_dict(as_series=False) == expected


def test_a_separator_at_the_end_of_each_row_is_no_column(tmp_path):
    path = write(tmp_path / "table.csv", "resource,\nmail,\nnone,\n")
    assert read_table(path).to_dict(as_series=False) == {"resource": ["mail", "none"]}
