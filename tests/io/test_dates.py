"""Dates as text: in tables, as the times of a fit, and typed on the command line."""

import numpy as np
import pandas as pd
import pytest

import grassgeo
from grassgeo._cli.arguments import parse_times
from tests.helpers import waves
from tests.io.samples import K, U, check

DAYS = pd.date_range("2024-03-01", periods=K)
HOURS = pd.date_range("2024-03-01 01:30", periods=K, freq="25h")
STYLES = [
    *((DAYS, style) for style in ("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y", "%Y-%b-%d")),
    *((DAYS, style) for style in ("%A, %d %B %Y", "%m/%d/%y", "%d.%m.%y", "%Y.%m.%d", "%d/%m/%Y")),
    *((HOURS, style) for style in ("%d %b %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S GMT", "%c")),
    *((HOURS, style) for style in ("%Y-%m-%d %H:%M", "%Y%m%dT%H%M%S", "%d.%m.%Y %H:%M:%S,%f")),
    (pd.date_range("2024-03-01", periods=K, freq="MS"), "%b %Y"),
]


@pytest.fixture(scope="module")
def dated():
    return grassgeo.fit(waves(), pd.date_range("2024-03-01", periods=40), rank=2)


@pytest.mark.parametrize("separator", ",\t;")
@pytest.mark.parametrize(("dates", "style"), STYLES, ids=[style for _, style in STYLES])
def test_a_column_of_dates(tmp_path, dates, style, separator):
    frame = pd.DataFrame(U[:, :2], dates.rename("date"), ["a", "b"])
    frame.to_csv(tmp_path / "a.csv", sep=separator, date_format=style)
    check(grassgeo.read(tmp_path / "a.csv", ["b", "a"]), U[:, [1, 0]], dates.values)


@pytest.mark.parametrize("style", ["%d %b %Y %H:%M", "%b %d, %Y %I:%M %p"])
def test_dates_between_blanks(tmp_path, style):
    rows = [f"{date.strftime(style)}  {u[0]}  {u[1]}" for date, u in zip(HOURS, U)]
    (tmp_path / "a.txt").write_text("\n".join(rows))
    check(grassgeo.read(tmp_path / "a.txt"), U[:, :2], HOURS.values)


def test_dates_as_a_header_and_as_a_title(tmp_path):
    pd.DataFrame(U.T, columns=DAYS.strftime("%d %b %Y")).to_csv(tmp_path / "a.csv")
    check(grassgeo.read(tmp_path / "a.csv"), U, DAYS.values)
    rows = pd.DataFrame(U[:, :2], DAYS.rename("date"), ["a", "b"]).to_csv()
    (tmp_path / "b.csv").write_text("23 Mar 2024\n" + rows)
    check(grassgeo.read(tmp_path / "b.csv"), U[:, :2], DAYS.values)


def test_words_like_months_are_labels(tmp_path):
    rows = [f"{date.date()},Marker 1001,May,{u[0]},{u[1]}" for date, u in zip(DAYS, U)]
    (tmp_path / "a.csv").write_text("\n".join(["date,site,by,a,b", *rows]))
    check(grassgeo.read(tmp_path / "a.csv"), U[:, :2], DAYS.values)


@pytest.mark.parametrize("text", ["23 Mar 2024 13:00 GMT+01", "2024-03-23T13:00+01:00"])
def test_times_as_text(dated, text):
    assert dated.normalize_time([text]) == dated.normalize_time(np.datetime64("2024-03-23T12:00"))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        *(([text], "must be dates") for text in ("now", "May", "12:30", "2024", "31 Feb 2024")),
        (["01/02/2024", "01/03/2024"], "day or the month"),
        (["13/02/2024", "02/14/2024"], "day or the month"),
        (["24-03-01", "24-03-02"], "the year"),
        (["01-Jan-68", "01-Jan-69", "01-Jan-99"], "whole year"),
    ],
)
def test_text_that_would_be_a_guess_is_refused(dated, texts, message):
    with pytest.raises(ValueError, match=message):
        dated.normalize_time(texts)


def test_typed_dates():
    typed = parse_times("23 Mar 2024,Mar 24, 2024, 2024-03-25", DAYS.values, "--times")
    assert np.array_equal(typed, np.arange("2024-03-23", "2024-03-26", dtype="M8[D]"))
    with pytest.raises(ValueError, match="--times takes times like"):
        parse_times("2024", DAYS.values, "--times")
