"""``torchpfgpf demo``: the paper's acoustic tracking problem, with no files."""

import warnings

import torch

from .. import metrics, plots
from ..errors import FilterWarning
from ..filters.kalman import EKF
from ..filters.pfgpf import PFGPF
from ..models import Acoustic
from . import config
from .figures import check_plot_name, save

_STEPS = 40


@torch.no_grad()
def run(command: str, summary: str, argv: list[str]) -> None:
    parser = config.new_parser(command, summary)
    parser.add_argument("-o", "--output", type=str, default="demo.png", help="the plot's file")
    config.add_run_arguments(parser)
    settings = parser.parse_args(argv)
    check_plot_name(settings.output)
    device, dtype = config.placement(settings)
    generator = torch.Generator(device).manual_seed(settings.seed)
    truth = Acoustic().to(device, dtype)
    x, z = truth.simulate(_STEPS, generator=generator)
    model = Acoustic(prior_mean=truth.draw_prior_means(1, generator)[0]).to(device, dtype)
    result = PFGPF(model)(z, generator=generator, progress=True)
    with warnings.catch_warnings(action="ignore", category=FilterWarning):
        baseline = EKF(model)(z)
    ours, theirs = (
        float(metrics.omat(model.positions(r.mean), model.positions(x)).mean())
        for r in (result, baseline)
    )
    print(f"Four targets, 25 sensors, {_STEPS} steps.")
    print(f"Mean OMAT error: {ours:.2f} m (an extended Kalman filter: {theirs:.2f} m)")

    figure = plots.tracks(
        result, x, coordinates=[(4 * target, 4 * target + 1) for target in range(4)], num_ellipses=6
    )
    grid = torch.linspace(0, model.area, 5)
    ax = figure.axes[0]
    ax.scatter(
        grid.repeat(5), grid.repeat_interleave(5), marker="^", s=18, color="0.5", label="sensor"
    )
    ax.set(title=f"PFGPF: mean OMAT error {ours:.2f} m", xlabel="x (m)", ylabel="y (m)")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.09), ncols=4, frameon=False)
    save(figure, settings.output)
    print(f"Saved {settings.output}")
