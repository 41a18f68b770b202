"""Rows that are absent from a grid of times, footers, and the times of a forecast."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from torchpfgpf.data import Columns, read

GRIDS = {
    "tenths": [f"{v / 10:g}" for v in range(60)],
    "years": [str(v) for v in range(1950, 2010)],
    "months": pd.date_range("2019-11-01", periods=60, freq="MS").strftime("%b %Y"),
    "month ends": pd.date_range("2019-11-30", periods=60, freq="ME").strftime("%Y-%m-%d"),
    "quarters": pd.date_range("2001-01-01", periods=60, freq="QS").strftime("%Y-%m-%d"),
    "four weeks": pd.date_range("2001-01-01", periods=60, freq="28D").strftime("%Y-%m-%d"),
    "days": pd.date_range("2024-01-20", periods=60).strftime("%Y-%m-%d"),
    "weekdays": pd.bdate_range("2024-01-02", periods=60).strftime("%Y-%m-%d"),
    "hours": pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Berlin").astype(str),
    "digits": pd.date_range("2024-01-20", periods=60).strftime("%Y%m%d"),
    "months as digits": pd.date_range("2019-11-01", periods=60, freq="MS").strftime("%Y%m"),
}


def table(tmp_path, text, **columns):
    (path := tmp_path / "t.csv").write_text(text)
    return read(path, Columns(**columns))


def rows(times, values):
    return "time,z\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))


@pytest.mark.parametrize("name", GRIDS)
def test_an_absent_row_is_an_empty_one_and_the_grid_goes_on(name, tmp_path):
    times, values = np.array(GRIDS[name]), np.arange(60.0)
    values[[1, 7, 8, 9, 20, 22, 24, *range(30, 42)]] = np.nan
    whole, kept = table(tmp_path, rows(times, values)), np.flatnonzero(values[:54] >= 0)
    found = table(tmp_path, rows(times[kept], values[kept]))
    assert_close(found.z, whole.z[:, :54], equal_nan=True)
    assert found.times[0] + found._next_times(6)[0] == whole.times[0]
    assert table(tmp_path, rows(times[kept], values[kept]), regular=False).z.shape[1] == len(kept)


def test_a_clock_may_jitter(tmp_path):
    steps = np.delete(np.arange(400), slice(100, 207))
    times = 1.7e9 + 0.1 * steps + np.random.default_rng(0).uniform(-0.005, 0.005, len(steps))
    z = table(tmp_path, rows(times, steps)).z.flatten()
    assert abs(len(z) - 400) <= 1 and torch.equal(z[:100], torch.arange(100.0))


def test_each_sequence_has_its_own_gaps(tmp_path):
    found = table(tmp_path, "sequence,time,z\na,1,1\nb,5,5\na,2,2\nb,8,8\na,4,4\nc,9,9\n")
    assert found.times == [[*"1234"], [*"5678"], ["9"]]
    assert found.z[..., 0].nan_to_num().tolist() == [[1, 2, 0, 4], [5, 0, 0, 8], [9, 0, 0, 0]]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 2, 3.5, 4.5], "line 5.*from 2 to 3.5 is not.*`dt`.*regular"),
        ([0, 1, 1, 2], "from 1 to 1 is not"),
        ([0, 1, 2, 10**12], "rows are absent"),
    ],
)
def test_times_off_any_grid_need_a_model_that_reads_them(times, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        table(tmp_path, rows(times, times))
    assert table(tmp_path, rows(times, times), inputs=["dt"]).z.shape[1] == len(times)
    gaps = 60 * np.diff(times, prepend=0)
    text = rows(times, [f"1,{gap}" for gap in gaps]).replace("time,z", "time,z,gap")
    assert table(tmp_path, text, inputs=["gap"]).z.shape[1] == len(times)


def test_intervals_of_digits_need_their_format(tmp_path):
    text = rows([20240130, 20240131, 20240201], [1, 2, 3])
    with pytest.raises(ValueError, match="`date_format` to '%Y%m%d'"):
        table(tmp_path, text, inputs=["dt"])
    found = table(tmp_path, text, inputs=["dt"], date_format="%Y%m%d")
    assert found.inputs.flatten().tolist() == [0, 86400, 86400]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "body", ["time,z\nJan 2024,1\nFeb 2024,2\n", "z\n1\n2\n", "z;w\n1;3\n2;4\n"]
)
@pytest.mark.parametrize(
    "footer",
    [
        "Source: ONS\n",
        "Source: ONS, 2024\n",
        "\nNotes:\n* provisional\n(c) 2024 The Office, all rights reserved\n",
        '"Downloaded from the archive, 3 May 2024",\n',
        "2 rows selected\n",
    ],
)
def test_a_footer_is_skipped(body, footer, tmp_path):
    assert torch.equal(table(tmp_path, body + footer).z, table(tmp_path, body).z)


@pytest.mark.parametrize("last", ["Mar 20", "Mar", "sensor failed,3", "Mar 2024,oops no"])
def test_a_damaged_last_row_is_no_footer(last, tmp_path):
    with pytest.raises(ValueError, match="line 4"):
        table(tmp_path, f"time,z\nJan 2024,1\nFeb 2024,2\n{last}\n")
