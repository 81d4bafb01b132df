"""Dates and clock times, in files and in arrays, against hours that are counted by hand."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optctl as oc

HOURS, VALUES = [0, 1.5, 4], [5, 3.2, 1.5]
SAME = {
    "a logger": "when,c\n2026-03-14T23:00:00,5\n2026-03-15T00:30:00,3.2\n2026-03-15T03:00:00,1.5\n",
    "German": "when;c\n14.03.2026 23:00;5\n15.03.2026 00:30;3,2\n15.03.2026 03:00;1,5\n",
    "American": "when,c\n3/14/26 11:00 PM,5\n3/15/26 12:30 AM,3.2\n3/15/26 3:00 AM,1.5\n",
    "British": "when\tc\n14/03/2026 23:00\t5\n15/03/2026 00:30\t3.2\n15/03/2026 03:00\t1.5\n",
    "named": 'when,c\n"Mar 14, 2026 23:00",5\n"Mar 15, 2026 0:30",3.2\n"Mar 15, 2026 3:00",1.5\n',
    "short": "when,c\n14-Mar-26 23:00,5\n15-Mar-26 00:30,3.2\n15-Mar-26 03:00,1.5\n",
    "last": "c,when\n5,2026-03-14T23:00\n3.2,2026-03-15T00:30\n1.5,2026-03-15T03:00\n",
    "numbered": ",when,c\n0,23:00,5\n1,00:30,3.2\n2,03:00,1.5\n",
    "two columns": "Date when c\n2026-03-14 23:00 5\n2026-03-15 00:30 3.2\n2026-03-15 03:00 1.5\n",
    "past midnight": "when,c\n23:00:00.5,5\n00:30:00.5,3.2\n03:00:00.5,1.5\n",
    "offsets": "when,c\n2026-3-9 00:00Z,5\n2026-3-9 03:30+02:00,3.2\n2026-3-9 00:00-0400,1.5\n",
    "titled": "1.1.2026\n\nwhen,c\n,mol\n2026/3/1 0:00,5\n2026/3/1 1:30,3.2\n2026/3/1 4:00,1.5\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "log.csv").write_text(text)
        return tmp_path / "log.csv"

    return save


def log(*stamps):
    return "when,c\n" + "".join(f"{stamp},{k}\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize("kind", SAME)
def test_each_way_to_write_a_time_gives_the_same_hours(kind, saved):
    for heading in "when", None:
        samples = oc.Samples.from_csv(saved(SAME[kind]), heading, unit="h")
        table = oc.Table.from_csv(saved(SAME[kind]), "c", axis=heading, unit="min")
        assert list(samples.values) == ["c"]
        assert_allclose([samples.times, table.axes[0] / 60], [HOURS, HOURS])
        assert_allclose([samples.values["c"], table.values], [VALUES, VALUES])


@pytest.mark.parametrize(
    ("start", "step"),
    [("2026-03-28 23:00", 30), ("2026-10-24 23:00", 20), ("2026-10-24 23:00", 60)],
)
def test_summer_time_is_noticed_and_settled_by_a_zone(start, step, saved):
    index = pd.date_range(start, periods=20, freq=f"{step}min", tz="Europe/Berlin")
    frame, minutes = pd.DataFrame({"c": np.arange(20.0)}, index), step * np.arange(20)
    assert_allclose(oc.Samples.from_csv(saved(frame.to_csv()), unit="min").times, minutes)
    assert_allclose(oc.Samples(index, frame, unit="min").times, minutes)
    assert_allclose(
        oc.Table(index.to_pydatetime().tolist(), frame["c"], unit="min").axes[0], minutes
    )
    for way in 1, -1:
        path = saved(frame.tz_localize(None)[::way].to_csv())
        found = oc.Samples.from_csv(path, unit="min", timezone="Europe/Berlin", origin=start)
        assert_allclose(found.times, minutes[::way])
    expect = (
        pytest.warns(UserWarning, match="skipped an hour")
        if "-03-" in start
        else pytest.raises(oc.ProblemError, match="timezone=")
    )
    with expect:
        oc.Samples.from_csv(saved(frame.tz_localize(None).to_csv()), unit="min")


def test_a_date_that_could_be_read_two_ways_is_settled_by_dayfirst(saved):
    path = saved(log("01/02/2026", "01/03/2026", "01/04/2026"))
    with pytest.raises(oc.ProblemError, match=r"dayfirst.*row 2.*01 February 2026 or 02 January"):
        oc.Samples.from_csv(path, unit="d")
    assert_allclose(oc.Samples.from_csv(path, unit="d", dayfirst=True).times, [0, 28, 59])
    assert_allclose(
        oc.Samples.from_csv(path, unit="d", dayfirst=False, origin="2026-01-01").times, [1, 2, 3]
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (log("2026-01-01", "2026-01-02"), {"unit": None}, "pass unit="),
        (log(1, 2), {}, "leave out unit"),
        (log("2026-01-01", "2026-01-02"), {"unit": "weeks"}, "unit must be"),
        (log("14/03/26", "15/03/26"), {}, "dayfirst"),
        (log("13/01/2026", "01/14/2026"), {}, "row 3.*no date like"),
        (log("2026-02-28", "2026-02-30"), {}, "row 3.*no date like"),
        (log("2026-01-01", "2026-01-02", 46025), {}, "row 4.*no date or time"),
        (log("2026-01-01 10:00", "2026-01-01 11:00 CET"), {}, "row 3.*no date or time"),
        (log("2026-01-01 10:61", "2026-01-01 11:00", "2026-01-02"), {}, "row 2.*no date or time"),
        (log("2026-01-01 10:00", "2026-01-01 11:00Z"), {}, "time zone"),
        (log("2026-01-01 10:00", "11:00"), {}, "every time"),
        (log("2026-03-29 01:30", "2026-03-29 02:30"), {"timezone": "Europe/Berlin"}, "skipped"),
        (log("2026-10-25 01:30", "2026-10-25 02:30"), {"timezone": "Europe/Berlin"}, "twice"),
        (log("2026-01-01", "2026-01-02"), {"timezone": "Berlin"}, "no time zone"),
        (log("2026-01-01", "2026-01-02"), {"origin": "1/1/26"}, "origin"),
    ],
)
def test_what_cannot_be_told_is_refused(text, options, message, saved):
    for read in oc.Samples.from_csv, oc.Table.from_csv:
        with pytest.raises(oc.ProblemError, match=message):
            read(saved(text), **{"unit": "h"} | options)


def test_arrays_of_dates_and_durations():
    stamps = np.datetime64("2026-03-14T23:00") + np.array([0, 90, 240], "m8[m]")
    for times in (
        stamps,
        stamps.astype("M8[ns]"),
        pd.Series(stamps),
        stamps.tolist(),
        stamps - stamps[0],
    ):
        assert_allclose(oc.Samples(times, {"c": VALUES}, unit="h").times, HOURS)
    table = oc.Table({"hour": stamps}, VALUES, unit="h", origin=datetime.date(2026, 3, 14))
    assert_allclose(table.axes[0], np.add(HOURS, 23))
    with pytest.raises(oc.ProblemError, match="pass unit="):
        oc.Samples(stamps, {"c": VALUES})
    with pytest.raises(oc.ProblemError, match="pass unit="):
        oc.Table(stamps, VALUES)
    with pytest.raises(oc.ProblemError, match="none missing"):
        oc.Samples(np.append(stamps, np.datetime64("NaT", "m")), {"c": [*VALUES, 1]}, unit="h")
