import numpy as np
import pytest

from examples.shared_data import MissingDataError, load, read_csv

PLAIN = "name,x,y\nab,0.5,2\ncd,,-1.25\n"


def _read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_csv(path)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        '\n,,\nname, x ,y,\nab,"0,5",2,\n,,,\n\ncd,NA,"-1,25",\n\n',
    ],
)
def test_spreadsheet_forms(tmp_path, content):
    table = _read(tmp_path, content)
    assert table["name"].tolist() == ["ab", "cd"]
    np.testing.assert_array_equal([table["x"], table["y"]], [[0.5, np.nan], [2, -1.25]])


def test_a_single_column_with_decimal_commas(tmp_path):
    np.testing.assert_array_equal(_read(tmp_path, "x\n0,13\n2,5\n")["x"], [0.13, 2.5])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x;y\n1,234;1\n2,500;2\n", "line 2.*thousands"),
        ("x,y\n1,2\n3,4,5\n", "line 3: 3 cells"),
        ("x,y\n1,2\n3,4%\n", "line 3: '4%'"),
        ("1,2\n3,4\n", "column names"),
        ("# exported today\nname,x\nab,1\n", "above the header"),
        ("name,x\nab,1\nTotal,1\n", "line 3.*totals"),
        ("x\n", "at least one row"),
        ("gr\xf6\xdfe\n1\n".encode("cp1252"), "UTF-8"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        _read(tmp_path, content)


def test_a_missing_file_names_its_source(monkeypatch):
    monkeypatch.delenv("SKBAYESMIX_DATA", raising=False)
    with pytest.raises(MissingDataError, match="multimode"):
        load("enzyme.csv")
