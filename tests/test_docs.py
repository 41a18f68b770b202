"""The manual's code blocks, the examples and the plots all run."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy.io import savemat
from support import gaussian_model, seed

import torchpfgpf as pf
from torchpfgpf.cli.main import main

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _as_a_user_starts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """A block that starts with a file's name is saved as that file; python and sh ones are run."""
    text, names = page.read_text(), {"__name__": "__main__"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert words[0] != "torchpfgpf" or main(words[1:]) == 0, words


def test_the_reference_has_every_exported_name():
    text = (ROOT / "docs" / "reference.rst").read_text()
    listed = re.findall(r"auto(?:class|exception|function|module):: (?:torchpfgpf\.)?(\w+)", text)
    assert sorted(listed) == sorted([*pf.__all__, "data", "plots", "training"])


def test_each_warning_in_the_manual_is_quoted_from_the_code():
    sources = "".join(path.read_text() for path in Path(pf.__file__).parent.rglob("*.py"))
    sources = re.sub(r'"\n +f?"', "", sources)
    quotes = re.findall(r"^\| (?!it says)(.+?) \|", (ROOT / "docs/warnings.md").read_text(), re.M)
    assert quotes and [quote for quote in quotes if quote not in sources] == []


def write_robot_run():
    """A short run in the published format: a robot that stands still."""
    lines = []
    for step in range(1, 21):
        x, y = [(0, 0), (0, 2), (2, 2), (2, 0)][step % 4]
        lines += [
            f"range2 {step / 8} 1.42 0.1 {x} {y} 105",
            f"odom2diff {step / 8} 0 0 0 0.08 1 1 1",
            f"gt2 {step / 8} 1 1",
        ]
    Path("run.txt").write_text("\n".join(lines))


def run_example(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return Path(f"{name}.png").stat().st_size


@pytest.mark.parametrize(
    "name", ["neural_lorenz96", "learned_proposal", "filter_as_layer", "world_model"]
)
def test_example(name, monkeypatch):
    assert run_example(monkeypatch, name, "--updates", "2") > 5000


@pytest.mark.parametrize("options", [[], ["--encoder"]])
def test_the_chorales_example(monkeypatch, options):
    pieces = [[[48 + step % 5, 64] for step in range(length)] for length in (16, 20)]
    Path("pieces.json").write_text(json.dumps({"train": pieces, "test": pieces}))
    assert run_example(monkeypatch, "chorales", "pieces.json", "--updates", "2", *options) > 5000


def test_uwb_examples(monkeypatch, capsys):
    write_robot_run()
    assert run_example(monkeypatch, "uwb_tracking", "run.txt") > 5000
    assert float(re.search(r"half: (\S+)", capsys.readouterr().out)[1]) < 0.05
    assert run_example(monkeypatch, "uwb_calibration", "labyrinth.csv", "--epochs", "1") > 5000


def test_the_field_example(monkeypatch, capsys):
    assert run_example(monkeypatch, "field_of_counts", "--side", "50", "--steps", "12") > 5000
    error, size = map(float, re.findall(r"\d\.\d+", capsys.readouterr().out))
    assert error < 0.7 * size


def test_the_tanks_example(monkeypatch):
    u = torch.rand(120, generator=seed())
    rows = [
        f"{a:.3f},{b:.3f},{a:.3f},{b:.3f}" for a, b in zip(u, u.roll(1) + u.roll(2), strict=True)
    ]
    Path("tanks.csv").write_text("\n".join(["uEst,yEst,uVal,yVal", *rows]))
    assert run_example(monkeypatch, "cascaded_tanks", "tanks.csv", "--seconds", "0.1") > 5000


def test_the_walking_example(monkeypatch):
    angles = torch.arange(110.0).view(1, -1, 1) / 5 + torch.randn(2, 1, 12, generator=seed())
    savemat("walks.mat", dict.fromkeys(["Xtr", "Xval", "Xtest"], angles.sin().numpy()))
    assert run_example(monkeypatch, "walking", "walks.mat", "--seconds", "0.5") > 5000


def test_the_segway_example(monkeypatch, capsys):
    """Straight ahead at 1 m/s, with a GPS that is 3 m off."""
    truth = torch.arange(520.0).outer(torch.tensor([1.0, 0.0]))
    day = {"ground_truth": truth, "wheel": torch.tensor([1.0, 1, 0, 0]).expand(520, 4)}
    day["filtered_gps"] = truth + 3 * torch.randn(520, 2, generator=seed())
    for name in ("val_a", "test_a"):
        np.savez(name, **day)
    assert run_example(monkeypatch, "segway", ".", "--updates", "1") > 5000
    assert float(re.search(r"RMSE (\S+)", capsys.readouterr().out)[1]) < 2


def test_an_ellipse_is_the_gaussians_region():
    cov = torch.tensor([[[2.0, 1.0], [1.0, 2.0]]])
    (ellipse,) = (
        pf.plots.tracks(pf.Estimate(torch.zeros(1, 2), torch.ones(1, 2), cov)).axes[0].patches
    )
    edge = torch.tensor(
        ellipse.get_patch_transform().transform([[1, 0], [0, 1], [0.6, 0.8]])
    ).float()
    torch.testing.assert_close(
        (edge @ cov[0].inverse() * edge).sum(-1), torch.full((3,), 5.9915), atol=1e-3, rtol=0
    )


def test_the_flow_plot_ends_at_the_posterior():
    ax = pf.plots.flow(gaussian_model(), 4.0, generator=seed(), num_particles=400).axes[0]
    end = ax.collections[1].get_offsets()
    assert (end[:, 0] == 1).all() and end[:, 1].mean() == pytest.approx(2, abs=0.15)


def test_the_cholera_example(monkeypatch, capsys, real_data):
    assert run_example(monkeypatch, "cholera", str(real_data / "dhaka")) > 5000
    totals = map(float, re.findall(r"-\d+\.\d", capsys.readouterr().out))
    assert [abs(total + 3748) < 15 for total in totals] == [True, True]
