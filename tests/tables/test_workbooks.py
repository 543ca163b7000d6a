"""Errors, merged cells and hidden rows, in each kind of workbook."""

import openpyxl
import pytest
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P

from nsfd_core import InputError
from nsfd_core.fitting.data import read_data

CODES = {"#DIV/0!": 7, "#REF!": 23, "#N/A": 42}

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:nsfd_core")


def save_xlsx(path, rows, merged, hidden=()):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append(row)
    for top, bottom, left, right in merged:
        sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    for number in hidden:
        sheet.row_dimensions[number].hidden = True
    book.active.row_dimensions[2].hidden = True  # on another sheet
    book.save(path)


def save_xls(path, rows, merged, hidden=()):
    book = xlwt.Workbook()
    book.add_sheet("empty")
    sheet = book.add_sheet("data", cell_overwrite_ok=True)
    for block in merged:
        sheet.merge(*block)
    for i, row in enumerate(rows):
        sheet.row(i).hidden = i + 1 in hidden
        for j, cell in enumerate(row):
            sheet.row(i).set_cell_error(j, CODES[cell]) if cell in CODES else sheet.write(i, j, cell)
    book.save(path)


def save_ods(path, rows, merged, hidden=()):
    book, sheet = OpenDocumentSpreadsheet(), Table(name="data")
    spans = {(a, c): {"numberrowsspanned": b - a + 1, "numbercolumnsspanned": d - c + 1} for a, b, c, d in merged}
    for i, row in enumerate(rows):
        sheet.addElement(line := TableRow(visibility="collapse" if i + 1 in hidden else "visible"))
        for j, cell in enumerate(row):
            kind = {"valuetype": "string"} if isinstance(cell, str) else {"valuetype": "float", "value": cell}
            if cell in CODES:
                kind = {"valuetype": "float", "value": 0, "formula": "of:=1/0"}
            line.addElement(xml := CoveredTableCell() if cell is None else TableCell(**kind, **spans.get((i, j), {})))
            if cell is not None:
                xml.addElement(P(text=str(cell)))
    for table in (Table(name="empty"), sheet):
        book.spreadsheet.addElement(table)
    book.save(str(path))


@pytest.fixture(params=[save_xlsx, save_xls, save_ods])
def read(request, tmp_path):
    def saved_and_read(rows, merged=(), columns=("n",), hidden=(), **options):
        request.param(path := tmp_path / f"book.{request.param.__name__[5:]}", rows, merged, hidden)
        return read_data(path, columns, **options)

    return saved_and_read


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!"])
def test_an_error_is_refused_only_where_it_is_read(read, error):
    rows = [["day", "n", "share"], [1, 3, error], [2, 8, 0.5], [3, error, 0.5]]
    assert read(rows, last=2).values.tolist() == [[3, 8]]
    with pytest.raises(InputError, match=f'row 4, column "n" holds the error {error}'):
        read(rows)
    with pytest.raises(InputError, match=f'row 3, column "day" holds the error {error}'):
        read([["day", "n"], [1, 3], [error, None]])


def test_not_available_is_missing_with_a_warning(read):
    data = read([["day", "n"], [1, 3], [2, "#N/A"], [3, 9]])
    assert str(data.values.tolist()) == "[[3.0, nan, 9.0]]" and 'row 3, column "n" holds the error' in data.notes[0]


def test_a_label_that_is_an_error(read):
    data = read([["place", "day", "n"], ["N", 1, 3], ["#N/A", 2, 5], ["N", 3, 9]], where={"place": "N"})
    assert data.values.tolist() == [[3, 9]] and 'row 3, column "place" holds #N/A' in data.notes[0]


def test_a_formula_that_was_never_worked_out(tmp_path):
    save_xlsx(tmp_path / "book.xlsx", [["day", "n"], [1, 3], [2, "=B2+1"]], ())
    with pytest.raises(InputError, match='row 3, column "n" holds a formula with no saved result'):
        read_data(tmp_path / "book.xlsx", ["n"])


@pytest.mark.parametrize("labels", [("North", "South"), (7, 8)])
def test_merged_labels_and_times_hold_for_each_row(read, labels):
    merged, (a, b) = [(1, 2, 0, 0), (3, 4, 0, 0)], labels
    rows = [["place", "day", "n"], [a, 1, 3], [None, 2, 5], [b, 1, 4], [None, 2, 6]]
    data = read(rows, merged, where={"place": b})
    assert (data.t.tolist(), data.values.tolist(), data.notes) == ([1, 2], [[4, 6]], [])
    rows = [["day", "place", "n"], [1, a, 3], [None, b, 4], [2, a, 5], [None, b, 6]]
    assert read(rows, merged, where={"place": b}).values.tolist() == [[4, 6]]


def test_a_merged_value_is_refused(read):
    with pytest.raises(InputError, match='row 3, column "n" is merged'):
        read([["day", "n"], [1, 3], [2, None], [3, 9]], [(1, 2, 1, 1)])
    with pytest.raises(InputError, match='column 3, row "N" is merged'):
        read([["place", "2020-03-01", "2020-03-02", "2020-03-03"], ["N", 3, None, 9]], [(1, 1, 1, 2)], ["N"])


def test_rows_of_double_height_count_once(read):
    merged = [(top, top + 1, k, k) for top in (1, 3) for k in (0, 1)]
    assert read([["day", "n"], [1, 3], [None, None], [2, 5]], merged).values.tolist() == [[3, 5]]


def test_hidden_rows_are_read_and_named(read):
    rows = [["day", "n"], *([day, 2 * day] for day in range(1, 9))]
    data = read(rows, hidden=(3, 5, 6, 7, 9), last=7)
    assert len(data.t) == 7 and len(data.notes) == 1 and "rows 3, 5 to 7 are hidden" in data.notes[0]
    wide = [["place", "2020-03-01", "2020-03-02", "2020-03-03"], ["N", 3, 5, 9], ["S", 1, 2, 3]]
    assert read(wide, columns=["N"], hidden=(3,)).notes == []
    assert "row 3 is hidden" in read(wide, columns=["S"], hidden=(3,)).notes[0]


def test_labels_that_are_written_once(tmp_path):
    (path := tmp_path / "d.csv").write_text("place,day,n\nN,1,3\n,2,5\nS,1,4\n,2,6\n")
    with pytest.raises(InputError, match='row 5, column "place" is empty.*"S" holds for the rows under it'):
        read_data(path, ["n"], where={"place": "S"})
    path.write_text("day,place,age,n\n1,N,a,3\n1,,b,5\n2,N,a,4\n2,,b,6\n")
    assert 'row 3, column "place" is empty' in read_data(path, ["n"], where={"place": "N"}, repeats="sum").notes[0]
    path.write_text("place,age,2020-03-01,2020-03-02,2020-03-03\nN,a,1,2,3\n,b,1,2,3\nS,a,4,5,6\n,b,4,5,6\n")
    assert 'row 5, column "place" is empty' in read_data(path, ["S"], where={"place": "S"}, repeats="sum").notes[0]
    path.write_text("day,place,n\n1,N,3\n1,S,4\n1,,7\n2,N,4\n2,S,5\n2,,9\n")
    assert not read_data(path, ["n"], where={"place": "S"}).notes
