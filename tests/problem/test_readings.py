import numpy as np
import pytest
from numpy.testing import assert_array_equal

import optctl as oc


@pytest.mark.parametrize(
    "content",
    [
        b"t,a,b\n0,1.5,\n2.5,,4\n3,1200,-5\n",
        b"\xef\xbb\xbfRun 7, reactor B\r\n\r\nT;a;b\r\ns;mol;K\r\n"
        b"0;1,5;NA\r\n2,5;-;4\r\n3;1.200;-5\r\nChecked\r\n",
        "a\tt\tb\n1.5\t0\t#N/A\nNaN\t2.5\t4\n1.2e3\t3\t\u22125\n".encode("utf-16"),
        b",t,a,b\n0,0,1.5\n1,2.5,,4\n2,3,1200,-5\n",
        b"# a logger\nt   a    b\n0   1.5  nan\n2.5 nan  4\n3   1200 -5\n",
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    (tmp_path / "data.csv").write_bytes(content)
    samples = oc.Samples.from_csv(tmp_path / "data.csv", time="t")
    assert_array_equal(samples.times, [0, 2.5, 3])
    np.testing.assert_equal(samples.values, {"a": [1.5, np.nan, 1200], "b": [np.nan, 4, -5]})


def test_columns_are_picked_and_named(tmp_path):
    (tmp_path / "data.csv").write_text("vial,Time (h),conc [mg/l],note\nA,1,2.5,cloudy\nB,2,3.5,\n")
    samples = oc.Samples.from_csv(tmp_path / "data.csv", "Time (h)", columns={"c": "conc [mg/l]"})
    np.testing.assert_equal((samples.times, samples.values), ([1, 2], {"c": [2.5, 3.5]}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,a\n0,1\n1,<0.1\n", "row 3, column 2 is '<0.1'"),
        ("t,a\n0,1\n,2\n", "row 3, column 1 is missing"),
        ("t,a\n0,1\n1,2,3\n", "row 3, column 3 has no heading"),
        ("t,a\n10:30,1\n11:00,2\n", "times must be plain numbers"),
        ("t;a\n0;1,200\n1;2,400\n", "decimal"),
        ("time,a\n0,1\n", "no columns are called 't'"),
        ("t,a,a\n0,1,2\n", "2 columns are called 'a'"),
        ("0,1\n1,2\n", "needs a header"),
        ("t a b\n0 1 2\n1   3\n", "row 3 has fewer cells"),
        ("", "needs a header"),
    ],
)
def test_what_cannot_be_read_is_placed(content, message, tmp_path):
    (tmp_path / "data.csv").write_text(content)
    with pytest.raises(oc.ProblemError, match=message):
        oc.Samples.from_csv(tmp_path / "data.csv", time="t")


@pytest.mark.parametrize("top", [",mach,cd0\n0", '"",mach,cd0\n0.0', "Unnamed: 0,mach,cd0\n0"])
def test_row_numbers_are_no_axis_and_no_times(tmp_path, top):
    (path := tmp_path / "data.csv").write_text(f"{top},0.2,1\n1,0.8,2\n2,1.2,4\n")
    for table in (oc.Table.from_csv(path, "cd0"), oc.Table.from_csv(path)):
        assert list(table.axes[0]) == [0.2, 0.8, 1.2] and list(table.values) == [1, 2, 4]
    assert list(oc.Samples.from_csv(path).times) == [0.2, 0.8, 1.2]


@pytest.mark.filterwarnings("error")
def test_a_first_column_without_a_heading_is_never_lost_in_silence(tmp_path):
    path = tmp_path / "data.csv"
    write = lambda *firsts: path.write_text(",a,b\n{},1,7\n{},2,8\n{},4,9\n".format(*firsts))
    write(0, 0.5, 1.5)
    assert list(oc.Samples.from_csv(path).times) == [0, 0.5, 1.5]
    for firsts, axis, guess in (((0, 500, 1000), None, "the axis"), ((2, 5, 6), (1, 2, 4), "row")):
        write(*firsts)
        with pytest.warns(UserWarning, match=f"taken for {guess}"):
            assert tuple(oc.Table.from_csv(path, "b").axes[0]) == (axis or firsts)
            assert tuple(oc.Samples.from_csv(path).times) == (axis or firsts)


def test_rows_of_totals_are_no_data(tmp_path):
    path, rows = tmp_path / "data.csv", "stamp,t,c\n09:00,0,7\n09:01,1,5\n09:02,2,2\n09:03,3,1\n"
    path.write_text(rows + "Total,6,15\nMean,1.5,3.75\n")
    with pytest.warns(UserWarning, match="Row [67] holds totals"):
        assert list(oc.Samples.from_csv(path, "t", columns=["c"]).times) == [0, 1, 2, 3]
        assert list(oc.Table.from_csv(path, "c", axis="t").values) == [7, 5, 2, 1]
    for doubtful in ("Summe,6,15\n", "Subtotal,6,15\n09:04,4,0\n"):
        path.write_text(rows + doubtful)
        with pytest.raises(oc.ProblemError, match=r"row 6, column 1.*totals"):
            oc.Samples.from_csv(path, "t", columns=["c"])


def test_a_damaged_first_row_is_not_taken_for_the_header(tmp_path):
    (path := tmp_path / "data.csv").write_text(",mach,cd0\n0,n/a,1\n1,0.8,2\n2,1.2,4\n")
    with pytest.raises(oc.ProblemError, match="row 2, column 2 is 'n/a'"):
        oc.Table.from_csv(path)


def test_an_axis_of_dates_is_refused_by_its_cell(tmp_path):
    (path := tmp_path / "data.csv").write_text("at,price\n2026-03-14 09:00,5\n2026-03-14 10:00,4\n")
    with pytest.raises(oc.ProblemError, match="row 2, column 1 is '2026-03-14 09:00'"):
        oc.Table.from_csv(path, "price")
