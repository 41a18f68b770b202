"""The command line, as a user runs it."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from support import kalman

from torchpfgpf.cli.config import find_config
from torchpfgpf.cli.main import main

pytestmark = pytest.mark.slow

CART = ([0, 0], np.eye(2), [[1, 0.1], [0, 1]], np.diag([0.001, 0.05]), [[1, 0]], [[0.25]])
QUIET = "--trainer.enable_progress_bar=false"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        code = main(line.split())
        printed = capsys.readouterr()
        assert code == 2 * fails, printed.err
        return printed.err if fails else printed.out

    return run


def test_demo(run):
    assert float(re.search(r"OMAT error: ([\d.]+)", run("demo"))[1]) < 1
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_filter_smooth_and_forecast(run):
    run("simulate --config linear --steps 12 --sequences 2 -o cart.tsv")
    z = pd.read_csv("cart.tsv", sep="\t").query("sequence == 1")[["measured"]].to_numpy()
    filtered, smoothed, _ = kalman(z, *CART)
    ahead = [v[-3:] for v in kalman(np.vstack([z, np.full((3, 1), np.nan)]), *CART)[0]]
    for command, (mean, cov) in (
        ("filter", filtered),
        ("smooth", smoothed),
        ("forecast --steps 3", ahead),
    ):
        run(f"{command} --config linear cart.tsv -o out.csv --plot out.svg")
        found = pd.read_csv("out.csv").query("sequence == 1")
        np.testing.assert_allclose(found[["position", "velocity"]], mean, atol=1e-9)
        np.testing.assert_allclose(found["velocity_std"], cov[:, 1, 1].sqrt())
    assert "<svg" in Path("out.svg").read_text()


def test_a_field_is_simulated_filtered_and_forecast(run):
    field = "--config field --model.init_args.grid_size 8"
    run(f"simulate {field} --steps 6 -o counts.csv")
    run(f"filter {field} counts.csv -o out.csv --plot out.png")
    truth = pd.read_csv("counts.csv").filter(regex="^true_").to_numpy()
    found = pd.read_csv("out.csv")
    mean, std = (found.filter(regex=rf"^x\d+{end}$").to_numpy() for end in ("", "_std"))
    assert 0.7 < np.square((mean - truth) / std).mean() < 1.4
    run(f"forecast {field} counts.csv --steps 2 -o ahead.csv")
    assert (pd.read_csv("ahead.csv").filter(regex=r"^x\d+_std$").to_numpy() > std[-1]).all()
    assert "LocalFlowFilter" in run(f"smooth {field} counts.csv", fails=True)


def test_a_model_of_ones_own_with_inputs_from_time(run):
    Path("my_walk.py").write_text(
        "import torchpfgpf as pf\n"
        "class Walk(pf.StateSpaceModel):\n"
        "    def __init__(self, rate: float):\n"
        "        super().__init__(pf.Gaussian(0, 1), pf.GaussianTransition(1, lambda x, u: "
        "rate * u),\n"
        "                         pf.GaussianObservation(1, 1))\n"
    )
    Path("walk.yaml").write_text(
        "model: {class_path: my_walk.Walk, init_args: {rate: 2e0}}\ncolumns: {inputs: [dt]}",
        "utf-16",
    )
    Path("past.csv").write_text("time,z\n1700000000.25,NA\n1700000000.75,NA\n")
    Path("next.csv").write_text("time\n1700000001.75\n")
    run("filter -c walk.yaml past.csv --dtype float32")
    found = pd.read_csv("estimates.csv")
    assert found["time"].tolist() == [1700000000.25, 1700000000.75]
    np.testing.assert_allclose(found["x0_std"] ** 2, [1, 2], rtol=1e-5)
    run("forecast -c walk.yaml past.csv --future next.csv")
    assert pd.read_csv("forecast.csv")["z_std"].item() ** 2 == pytest.approx(5)
    run("simulate -c walk.yaml --inputs past.csv")
    assert "2 steps" in run(
        "filter -c walk.yaml simulated.csv --filter torchpfgpf.PFGPF.as_published"
    )


def test_fit_resume_and_filter_with_the_checkpoint(run):
    def log_likelihood(options):
        return float(re.search(r"Log-likelihood: (\S+)", run(f"filter {options} simulated.csv"))[1])

    run("simulate -c linear --steps 30")
    wrong = "-c linear --model.observation_cov=5"
    sgd = "--training.optimizer=SGD --training.optimizer.lr=0.3"
    fit = f"fit {wrong} --data.file simulated.csv {sgd} {QUIET}"
    run(f"{fit} --trainer.max_epochs=2")
    early = log_likelihood("--checkpoint runs/fit/last.ckpt")
    assert "--resume" in run(fit, fails=True)
    run(f"{fit} --trainer.max_epochs=4 --resume")
    assert torch.load("runs/fit/last.ckpt", weights_only=True)["global_step"] == 4
    assert (
        log_likelihood(wrong)
        < early
        < log_likelihood("-c linear --checkpoint runs/fit/last.ckpt --filter EKF")
    )


@pytest.mark.parametrize("name", ["acoustic", "lorenz96", "proposal"])
def test_the_built_in_fits_start(run, name):
    assert "train/loss" in run(
        f"fit -c {name} --simulation.num_steps=2 --simulation.num_sequences=4 "
        f"--trainer.max_epochs=1 {QUIET}"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("filter -c linear absent.csv", "absent.csv"),
        ("filter -c nothing in.csv", "built-in ones are"),
        ("filter -c linear in.csv -o in.csv", "this command reads"),
        ("filter -c linear in.csv --plot picture.docx", "ending"),
        ("filter -c linear in.csv --device cuda:99", "cannot be used"),
        ("filter -c linear in.csv --checkpoint in.csv", "not a checkpoint"),
        ("filter -c acoustic in.csv", "columns measured"),
        ("smooth -c linear in.csv --filter EnKF", "cannot smooth"),
        ("filter -c linear in.csv --filter.num_particles=1000000000000", "num_particles.*limit"),
        ("simulate -c linear --steps 1000000000000", "num_steps.*limit"),
        ("forecast -c linear in.csv", "--steps"),
        ("fit -c uwb", "--data.file"),
    ],
)
def test_mistakes_write_nothing(run, line, message):
    Path("in.csv").write_text("measured\n1\n")
    assert re.search(message, run(line, fails=True))
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sede: 1", "sede"),
        ("filter: {init_args: {particles: 5}}", "particles"),
        ("columns: {observation: [z]}", "observation"),
        ("training: {windo: 5}", "windo"),
        ("seed: 1\nseed: 2", "line 2.*twice"),
        ("format_version: 2", "upgrade"),
        ("a: [", "not valid YAML"),
    ],
)
def test_a_bad_config(run, text, message):
    Path("bad.yaml").write_text(text)
    assert re.search(message, run("simulate -c linear -c bad.yaml", fails=True))


@pytest.mark.parametrize(
    ("name", "model"), [("acoustic", {}), ("sensor-network", {"grid_size": 2})]
)
def test_reproduce_resumes(run, name, model):
    protocol = yaml.safe_load(
        (Path(__file__).parents[1] / "configs" / f"reproduce-{name}.yaml").read_text()
    )
    protocol["experiment"]["model"]["init_args"] = model
    protocol["experiment"]["horizons"] = list(range(1, len(protocol["experiment"]["horizons"]) + 1))
    for row in protocol["rows"]:
        row.update(quick_runs=2, batch_size=1)
        row["filter"]["init_args"]["num_particles"] = 20
    Path("small.yaml").write_text(yaml.safe_dump(protocol))
    assert "PFGPF as published" in run(f"reproduce {name} --quick -c small.yaml")
    folder = Path("runs") / f"{name}-quick"
    first = pd.read_csv(folder / "table.csv")
    lost, *kept = folder.glob("runs/*/*.json")
    lost.unlink()
    stamps = [path.stat().st_mtime_ns for path in kept]
    run(f"reproduce {name} --quick -c small.yaml")
    assert lost.exists() and stamps == [path.stat().st_mtime_ns for path in kept]
    pd.testing.assert_frame_equal(
        *(t.drop(columns="s/step") for t in (first, pd.read_csv(folder / "table.csv")))
    )
    assert (first["runs"] == 2).all() and not first["failed"].any()


def test_the_real_robot(run, real_data):
    table = real_data / "uwb_labyrinth" / "labyrinth.csv"
    Path("labyrinth.csv").write_bytes(table.read_bytes())
    run("filter --config uwb labyrinth.csv")
    error = (
        pd.read_csv("estimates.csv")[["x", "y"]].to_numpy()
        - pd.read_csv(table)[["true_x", "true_y"]].to_numpy()
    )
    assert np.sqrt((error[len(error) // 2 :] ** 2).sum(-1).mean()) <= 0.15


def test_a_config_may_declare_an_angle(run):
    def part(name, **options):
        return {"class_path": f"torchpfgpf.{name}", "init_args": options}

    model = part(
        "StateSpaceModel",
        prior=part("Gaussian", mean=3.1, cov=0.01),
        transition=part("GaussianTransition", f=1.0, cov=1e-4),
        observation=part("GaussianObservation", h=1.0, cov=0.01, angles=[0]),
        angles=[0],
    )
    columns = {"observations": ["compass"], "states": ["heading"]}
    Path("turn.yaml").write_text(yaml.safe_dump({"model": model, "columns": columns}))
    Path("turn.csv").write_text("compass,true_heading\n" + "-3.14,-3.14\n" * 5)
    assert re.search(r"heading: 0\.0[0-4]", run("filter -c turn.yaml turn.csv"))


@pytest.mark.parametrize(
    "line", ["filter -c uwb", "fit -c uwb --trainer.max_epochs=1 --training.window 2 --data.file"]
)
def test_a_wrong_table_is_reported_before_lightning_loads(line, tmp_path):
    (tmp_path / "in.csv").write_text("rang\n1\n")
    code = (
        "import sys; from torchpfgpf.cli.main import main\n"
        f"for name in ('absent.csv', 'in.csv'): main([*{line.split()}, name])\n"
        "print('lightning' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "False\n"
    assert re.search(r"error: .*absent.csv.*\n.*error: .*no column", done.stderr)


def test_no_progress_bar_goes_into_a_log(run, capsys):
    run("simulate -c linear --steps 20")
    assert (
        main(["fit", "-c", "linear", "--data.file", "simulated.csv", "--trainer.max_epochs=2"]) == 0
    )
    assert "\r" not in "".join(capsys.readouterr())


def test_a_fit_by_maximum_likelihood_and_by_segments(run):
    run("simulate -c linear --steps 200")
    fit = "fit -c linear --model.observation_cov=1 --data.file simulated.csv"
    summary = run(f"{fit} --method maximum_likelihood")
    assert Path("runs/fit/summary.txt").read_text() in summary
    run(f"{fit} -o pieces --data.segment 8 --training.lr 0.1 --trainer.max_epochs=40")
    best, pieces = (
        float(
            re.search(
                r"likelihood: (\S+)", run(f"filter --checkpoint {o}/last.ckpt simulated.csv")
            )[1]
        )
        for o in ("runs/fit", "pieces")
    )
    assert pieces == pytest.approx(best, abs=2)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("--device cuda --trainer.devices 4", ("cuda", 4, torch.float64)),
        ("--device cuda:1", ("cuda", [1], torch.float64)),
        ("--device mps", ("mps", "auto", torch.float32)),
        ("--trainer.accelerator mps", ("mps", "auto", torch.float32)),
    ],
)
def test_what_the_trainer_is_asked_for_on_other_devices(run, monkeypatch, line, expected):
    def stop(cli):
        asked = cli.config_init.trainer
        devices = int(asked.devices) if asked.devices in (4, "4") else asked.devices
        raise SystemExit((asked.accelerator, devices, cli.model.filter.model.dtype))

    monkeypatch.setattr("torchpfgpf.cli.config._usable", torch.device)
    monkeypatch.setattr("torchpfgpf.cli.trainer._FitCLI.instantiate_trainer", stop)
    with pytest.raises(SystemExit) as found:
        run(f"fit -c acoustic --simulation.num_steps=2 --simulation.num_sequences=2 {line}")
    assert found.value.code == expected
    assert "--dtype float32" in run("demo --device mps --dtype float64", fails=True)


def test_no_output_takes_the_place_of_another_file(run):
    Path("m").write_text(text := find_config("linear").read_text())
    run("simulate -c m --steps 5 -o t.csv")
    Path("link.csv").symlink_to("t.csv")
    for line in (
        "simulate -c m -o m",
        "filter --config=m t.csv -o ./m",
        "smooth -c m t.csv -o link.csv",
        "forecast -c m t.csv --steps 1 -o a.svg --plot a.svg",
    ):
        assert "reads or writes already" in run(line, fails=True)
    assert "ending .csv" in run("filter -c m t.csv -o model.py", fails=True)
    assert Path("m").read_text() == text and not Path("a.svg").exists()


@pytest.mark.parametrize(
    "columns",
    [
        {"observations": ["+5V"], "sequence": "=run"},
        {"decimal": ",", "encoding": "utf-16"},
        {"date_format": "%d.%m.%Y", "time": "day"},
    ],
)
def test_what_simulate_writes_is_read_back(run, columns):
    Path("c.yaml").write_text(yaml.safe_dump({"columns": columns}))
    found = []
    for more in ("", "-c c.yaml"):
        run(f"simulate -c linear {more} --steps 40 -o t.csv")
        found.append(re.search("Log-likelihood.*", run(f"filter -c linear {more} t.csv"))[0])
    assert found[0] == found[1]


def test_a_forecast_has_the_next_working_days(run):
    Path("t.csv").write_text(
        "time,measured\n2024-05-02,1\n2024-05-03,2\n2024-05-07,3\n2024-05-08,4\n"
    )
    assert "5 steps" in run("forecast -c linear t.csv --steps 3")
    found = pd.read_csv("forecast.csv", parse_dates=["time"])
    assert found["time"].dt.day.tolist() == [9, 10, 13] and found["steps_ahead"].tolist() == [
        1,
        2,
        3,
    ]
    Path("t.csv").write_text("time,measured\n0,1\n1,2\n2.5,3\n")
    assert "`columns.regular`" in run("filter -c linear t.csv", fails=True)


def test_a_fit_uses_all_rows_and_resumes_only_on_the_same(run):
    model = "--model StochasticVolatility --model.learn true --filter GPF --filter.num_particles 16"
    model = model.replace("Stochastic", "torchpfgpf.models.Stochastic")
    for name, number in (("a", 1), ("b", 2)):
        run(f"simulate {model} --steps 14 --seed {number} -o {name}.csv")
    fit = f"fit {model} --simulation.num_steps 14 {QUIET} --trainer.max_epochs"
    run(f"{fit} 1 --data.file a.csv")
    stored = Path("runs/fit/last.ckpt").read_bytes()
    for other in ("", "--data.file b.csv", "--data.file a.csv --data.fractions [1,0,0]"):
        assert "was fitted to" in run(f"{fit} 2 --resume {other}", fails=True)
    assert Path("runs/fit/last.ckpt").read_bytes() == stored
    Path("a.csv").rename("moved.csv")
    run(f"{fit} 2 --resume --data.file moved.csv")
    printed = run(f"{fit} 2 --resume --data.file moved.csv --method maximum_likelihood")
    assert "14 of the 14 steps" in printed
