"""Files as people save them."""

import csv
import re
import warnings
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat
from torch.testing import assert_close

from torchpfgpf.cli.main import main
from torchpfgpf.data import Columns, read
from torchpfgpf.data.output import write_table
from torchpfgpf.training import SequenceData

CLEAN = "time,höhe,wind speed\n0.5,1.25,-3\n1.5,,4e-2\n4,1200.5,0\n"
Z = torch.tensor([[[1.25, -3], [np.nan, 0.04], [1200.5, 0]]], dtype=torch.float64)
NAMED = Columns(["höhe", "wind_speed"], ["dt"])
SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Flight 7, second try\nrate,10,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("1.5,", "\n,,\n1.5,") + "\n,,\n",
    "names": CLEAN.replace("time,höhe,wind speed", ' Time , HÖHE,"Wind  Speed" '),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "index column": ",time,höhe,wind speed\n0,0.5,1.25,-3\n1,1.5,,4e-2\n2,4,1200.5,0",
    "numpy": "# time höhe wind_speed\n0.5  1.25 -3\n1.5 nan 4e-2\n4 1200.5 0\n",
    "dates": CLEAN.replace("0.5,1.25", "2024-03-01 23:59:59,1.25")
    .replace("1.5,", "2024-03-02 00:00:00,")
    .replace("4,1", "2024-03-02T00:00:02.5,1"),
    **{
        word: CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "#N/A", "NaN", "null", "None", "-")
    },
}


def saved(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("form", SAME)
@pytest.mark.parametrize("columns", [NAMED, Columns(inputs=["dt"])], ids=["named", "by default"])
def test_the_same_as_a_clean_file(tmp_path, form, columns):
    found = read(saved(tmp_path, SAME[form]), columns)
    assert_close(found.z, Z, equal_nan=True)
    assert found.inputs.flatten().tolist() == [0, 1, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-3", "calm"), "line 2, column 'wind speed': 'calm' is not a number"),
        (CLEAN.replace("1200.5", "inf"), "line 4, column 'höhe': the value is infinite"),
        (CLEAN.replace("4,1", "1,1"), "line 4, column 'time': time runs backwards"),
        (CLEAN.replace("1.5,", ","), "line 3, column 'time': a value is needed"),
        (CLEAN.replace(",0\n", "\n"), "line 4: 2 fields"),
        (CLEAN.replace(",-3", ',"-3'), "line 2: a quotation mark"),
        (CLEAN.replace("1200.5", '"1200,5"'), "line 4, column 'höhe'.*decimal mark"),
        ("time\tz\n1\t1,234\n2\t5\n", "line 2, column 'z'.*set `decimal`"),
        ("time,z\n01/02/2024,1\n03/02/2024,2\n", "line 2, column 'time'.*`date_format`"),
        ("z\n1\n\n2\n", "line 3: an empty row"),
        ("time,z,Time\n1,2,3\n", "both named"),
        ("time,z\n", "no rows"),
        ("", "no rows"),
        (b"PK\x03\x04\x14\x00\x06", "save it as CSV"),
        (CLEAN.encode("utf-16-be"), "set `encoding`"),
    ],
)
def test_trouble_is_placed(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read(saved(tmp_path, content))


def test_options_settle_what_is_ambiguous(tmp_path):
    path = saved(tmp_path, "time\tшл\n01/02/2024\t1,234\n03/02/2024\t5\n".encode("cp1251"))
    found = read(
        path, Columns(["шл"], ["dt"], encoding="cp1251", decimal=".", date_format="%d/%m/%Y")
    )
    assert (found.z.flatten().tolist(), found.inputs.flatten().tolist()) == ([1234, 5], [0, 172800])


def test_interleaved_sequences_and_true_states(tmp_path):
    path = saved(tmp_path, "Robot,z,true_y\nb,1,7\na,2,8\nb,3,9\n")
    found = read(path, Columns(sequence="robot", states=["x", "y"]))
    assert (found.labels, found.lengths.tolist(), found.z[0].flatten().tolist()) == (
        ["b", "a"],
        [2, 1],
        [1, 3],
    )
    assert found.states[..., 0].isnan().all() and found.states[0, :, 1].tolist() == [7, 9]


def test_a_sequence_spelled_in_two_ways_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 3.*'run a' and 'Run A'"):
        assert read(saved(tmp_path, "sequence,z\nRun A,1\nrun a,2\n")).labels == ["Run A", "run a"]


def test_epoch_times_keep_their_precision_in_float32(tmp_path):
    path = saved(tmp_path, "time,z\n1700000000.001,1\n1700000000.003,2\n")
    found = read(path, Columns(inputs=["dt"]), torch.float32)
    assert found.times == [["1700000000.001", "1700000000.003"]]
    assert found.inputs[0, 1] == torch.tensor(0.002, dtype=torch.float32)
    with pytest.raises(ValueError, match="float32 cannot hold"):
        read(path, Columns(inputs=["time"]), torch.float32)


def test_arrays(tmp_path):
    z, time = Z[0].numpy(), np.array([0.5, 1.5, 4])
    np.save(tmp_path / "one.npy", z)
    np.save(tmp_path / "many.npy", np.stack([z, z]))
    np.savez(tmp_path / "named.npz", z=z, time=time)
    savemat(tmp_path / "named.mat", {"z": z, "time": time, "gain": 2.0})
    for name in ("one.npy", "many.npy", "named.npz", "named.mat"):
        assert_close(read(tmp_path / name).z[-1:], Z, equal_nan=True)
    assert read(tmp_path / "named.mat", Columns(["z"], ["dt"])).inputs.flatten().tolist() == [
        0,
        1,
        2.5,
    ]
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="never unpickled"):
        read(tmp_path / "objects.npy")
    for name in ("broken.npy", "broken.npz", "broken.mat"):
        with pytest.raises(ValueError, match=name):
            read(saved(tmp_path, "not arrays", name))


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_table(
        tmp_path / "out.csv", [("@name", ["=1+1", "-2", "+x"]), ("value", np.array([-1.0, 0, 1]))]
    )
    assert (tmp_path / "out.csv").read_text().split() == [
        "'@name,value",
        "'=1+1,-1.0",
        "-2,0.0",
        "'+x,1.0",
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(self, path, **_):
        path.write_text("half")
        raise OSError("disk full")

    path = saved(tmp_path, "old")
    monkeypatch.setattr("pandas.DataFrame.to_csv", fail)
    with pytest.raises(OSError, match="disk full"):
        write_table(path, [("a", [1])])
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def steps(tmp_path, content, **columns):
    found = read(saved(tmp_path, content), Columns(**columns))
    return found.labels, found.lengths.tolist()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("sequence,z\n# 1,1\n# 1,\n# a note\n# 2,3\n", (["# 1", "# 2"], [2, 1])),
        ('sequence;z\na;1\n"# 1";2\n# a note;and more\n', (["a", "# 1"], [1, 1])),
        ("time,z\n0,1\n# 1,2\n2,3\n", (None, [2])),
        ('z\n1\n""\n2\n""\n""\n\n', (None, [5])),
        ("y,z\n1,2\n,\n,\n\n", (None, [3])),
        ('y;z\r\n1;2\r\n"";""', (None, [2])),
        ('sequence,z\n5" disc,1\n"two\nlines",2\n', (['5" disc', "two lines"], [1, 1])),
        ("sequence,z\nTotal,1\na,2\nTotal,3\n", (["Total", "a"], [2, 1])),
        ("sequence,z\nNA,1\n007,2\n7,3\n", (["NA", "007", "7"], [1, 1, 1])),
    ],
)
def test_which_rows_are_steps(tmp_path, content, expected):
    assert steps(tmp_path, content) == expected


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("sequence,y,z\na,1,2\na,1,1\nTotal,2,3\n", {}, "line 4.*'Total' was left out"),
        ("who,z\na,1\nb,3\nSum:,4\nAverage,2\n", {"observations": ["z"]}, "left out as a summary"),
        ("sequence,z\na,1\n# a,9\na,2\n", {}, "line 3.*left out as comments"),
        ("y,z\n-,--\n1,2\n", {}, "line 2: this row of dashes"),
        ("time,z\n45321,1\n45321.5,2\n", {"inputs": ["dt"]}, "serial date.* in days"),
    ],
)
def test_what_is_in_doubt_gets_a_note(tmp_path, content, columns, message):
    with pytest.warns(UserWarning, match=message):
        assert steps(tmp_path, content, **columns)[1] == [2]


DAY = 86400


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("3/14/2024 11:59:00 AM", "3/14/2024 1:00:00 PM", 3660),
        ("3/14/2024 1:00:00 PM", "3/15/2024 12:30 am", 41400),
        ("11:59:00 AM", "12:00:01\u202fPM", 61),
        ("9:05", "10:05:00.5", 3600.5),
        ("1/30/24", "2/1/24", 2 * DAY),
        ("30.01.24 23:00", "01.02.24 00:00", 25 * 3600),
        ("Jan 2024", "Feb 2024", 31 * DAY),
        ("May 2024", "Jun 2024", 31 * DAY),
        ("May 2024", "June 2024", 31 * DAY),
        ("30-Jan-24", "1-Feb-24", 2 * DAY),
        ('"May 30, 2024"', '"Jun 1, 2024"', 2 * DAY),
        ("30 Jan 2024 23:59:59 GMT", "31 Jan 2024 00:00:01 GMT", 2),
        ("2024-01", "2024-02", 31 * DAY),
        ("2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", 3600),
        ("Tue Jan 30 23:59:59 2024", "Wed Jan 31 00:00:01 2024", 2),
        ("2024-01-30 00:00:00.000000001", "2024-01-30 00:00:00.000000004", 3e-9),
        ("1700000000000000001", "1700000000000000004", 3),
        ("1700000000.000000001", "1700000000.000000004", 3e-9),
        ("-0.1", "0.2", 0.3),
        ("1e-05", "0.30001", 0.3),
        ("1e-21", "3e-21", pytest.approx(2e-21, rel=1e-12, abs=0)),
    ],
)
def test_times_as_people_write_them(tmp_path, first, second, seconds):
    with warnings.catch_warnings(action="error"):
        path = saved(tmp_path, f"time,z\n{first},1\n{second},2\n")
        assert read(path, Columns(inputs=["dt"])).inputs.flatten().tolist() == [0, seconds]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,z\n30/01/24,1\n31/01/24,2\n", "line 2.*or the year"),
        ("time,z\nJan-24,1\nFeb-24,2\n", "line 2.*or the year"),
        ("time,z\n1/30/24,1\nsoon,2\n", "line 3.*'soon'"),
        ("z,remarks\n1,\n2,windy\n", "line 3, column 'remarks'.*`columns.observations`"),
        ("z,ok\n1,True\n2,False\n", "line 2, column 'ok'.*`columns.observations`"),
        ("y,z\n1,2\n,\n3,4\n", "line 3: an empty row"),
        ("time,y,z\n,m,m/s\n0,3,4\n", "line 2: .*units"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path, content))


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_long_table_is_read_exactly(tmp_path, quoting):
    z = np.random.default_rng(0).normal(size=600) * 10.0 ** np.arange(-30, 30).repeat(10)
    rows = [
        [["a, b", 'c\n"d"'][row % 2], row * 0.01, value] for row, value in enumerate(z.tolist())
    ]
    rows[300].append("")
    rows[-1][1] = "5." + "9" * 40

    def written():
        with (tmp_path / "a.csv").open("w", newline="") as file:
            csv.writer(file, quoting=quoting).writerows([["sequence", "time", "z"], *rows])
        return tmp_path / "a.csv"

    found = read(written())
    assert found.labels == ["a, b", 'c "d"'] and found.z.transpose(0, 1).flatten().tolist() == [*z]
    assert found.elapsed[0].tolist() == pytest.approx(np.arange(300) * 0.02, rel=1e-15)
    rows[500][2] = "calm"
    with pytest.raises(ValueError, match="line 752, column 'z'"):
        read(written())


def test_times_of_any_length_are_exact(tmp_path):
    rng = np.random.default_rng(1)
    cuts = zip(rng.integers(-(10**17), 10**17, 500), *rng.integers(0, 18, (2, 500)), strict=True)
    times = sorted(Decimal(int(n // 10**short)).scaleb(-int(point)) for n, short, point in cuts)
    found = read(saved(tmp_path, "time,z\n" + "".join(f"{time:f},1\n" for time in times)))
    assert found.elapsed[0].tolist() == pytest.approx([float(t - times[0]) for t in times], 1e-15)
    found = read(tmp_path / "data.csv", Columns(inputs=["dt"]), torch.float64).inputs[0, 1:, 0]
    assert found.tolist() == pytest.approx([float(b - a) for a, b in pairwise(times)], rel=1e-12)


def test_unequal_sequences_take_memory_in_proportion_to_their_rows(tmp_path):
    lengths = [2] * 2500 + [500_000] + [2] * 2500
    path = saved(
        tmp_path, "sequence,z\n" + "".join(f"{i},{i}\n" * n for i, n in enumerate(lengths))
    )
    found = read(path)
    assert [
        (numbers[0], part.z.shape, part.z[-1, -1].item()) for numbers, part in found.batches()
    ] == [
        (2500, (1, 500_000, 1), 2500),
        (0, (5000, 2, 1), 5000),
    ]
    assert [len(item["z"]) for item in SequenceData.from_file(path).items] == lengths


@pytest.mark.parametrize("command", [["filter"], ["forecast", "--steps", "2"]])
def test_a_command_gives_the_same_in_batches(tmp_path, monkeypatch, capsys, command):
    rows = [f"{i},{t},{t * i},{t}\n" for i, n in enumerate([2, 40, 1, 3, 2, 2]) for t in range(n)]
    path, found = saved(tmp_path, "sequence,time,z,true_x0\n" + "".join(rows)), []
    model = ["--model", "torchpfgpf.models.StochasticVolatility", "--filter", "EKF"]
    for free in (10**6, 0):
        monkeypatch.setattr("torchpfgpf.data.ragged._FREE_STEPS", free)
        assert main([*command, str(path), *model, "-o", str(tmp_path / "out.csv")]) == 0
        found.append((pd.read_csv(tmp_path / "out.csv"), capsys.readouterr().out.split("\n")[1:]))
    assert len([*read(path).batches()]) == 2 and found[0][1] == found[1][1]
    pd.testing.assert_frame_equal(found[0][0].iloc[:, :6], found[1][0].iloc[:, :6])


@pytest.mark.parametrize("name", ["a;=1+1", "a\t@x", 'a;"=1"', "a; -1+1", "-1;+x"])
def test_text_stays_text_wherever_a_spreadsheet_splits_it(tmp_path, name):
    write_table(tmp_path / "out.csv", [("sequence", [name]), (name, np.array([1.0]))])
    cells = re.split("[;,\t\n]", (tmp_path / "out.csv").read_text().replace('"', ""))
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@")) and cell != "-1"]
