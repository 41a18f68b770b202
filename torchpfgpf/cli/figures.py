"""Saving a command's plots."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ..files import PathLike, atomic


def check_plot_name(path: PathLike) -> None:
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"the plot {path} needs an ending such as .png, .pdf or .svg")


def save(figure: Figure, path: PathLike) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=110)
    plt.close(figure)
