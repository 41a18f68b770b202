"""Files as people save them."""

import numpy as np
import pytest
import torch
from scipy.io import savemat
from torch.testing import assert_close

from torchpfgpf.data import Columns, read
from torchpfgpf.data.output import write_table

CLEAN = "time,höhe,wind speed\n0.5,1.25,-3\n1.5,,4e-2\n4,1200.5,0\n"
Z = torch.tensor([[[1.25, -3], [np.nan, 0.04], [1200.5, 0]]], dtype=torch.float64)
NAMED = Columns(["höhe", "wind_speed"], ["dt"])
SAME = {
    **{
        name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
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
        (b"PK\x03\x04", "save it as CSV"),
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
