import csv
import io

import numpy as np
import pytest

from nsfd_core.tables.writing import csv_pieces, csv_text


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("text", ["=A1", "@A1", "+A1", "-1+A1", "-1.2.3", "a;=A1;", "a\t=A1", "a\n=A1", 'a",=A1'])
def test_no_text_becomes_a_formula_whatever_separator_the_spreadsheet_expects(text, separator):
    for written in (csv_text([["t", text]]), "".join(csv_pieces(["t", text], [np.ones(1), np.array([text])]))):
        rows = csv.reader(io.StringIO(written), delimiter=separator)
        assert not any(cell.startswith(tuple("=@+-")) for row in rows for cell in row)


def test_signed_numbers_are_left_alone():
    assert csv_text([[-1, -2.5e-30, -np.inf, "-.5", None]]) == "-1,-2.5e-30,-inf,-.5,\n"
