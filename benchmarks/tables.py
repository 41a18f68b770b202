"""Reading a million rows:  python benchmarks/tables.py

Times are multiples of `pandas.read_csv`'s. Memory is the rise in the peak of a fresh process.
"""

import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import interleaved, main

from torchpfgpf.data import Columns, read

ROWS = 10**6
PEAK = """
import sys, pandas, torchpfgpf.data as data
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
before = peak()
data.read(sys.argv[1], data.Columns(inputs=["dt"])).z
print(f"{peak() - before:.0f} MB, to {peak():.0f}")
"""


def _tables() -> Iterator[tuple[str, pd.DataFrame, dict[str, str]]]:
    full = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 3)), columns=[*"xyz"])
    short, steps = full.round(4), np.arange(ROWS)
    dated = short.assign(time=pd.date_range("2024-01-01", periods=ROWS, freq="min"))
    yield "4 decimals", short.assign(time=steps / 100), {}
    yield "17 digits", full.assign(time=steps * 0.01), {}
    yield "decimal commas", short.assign(time=steps / 100), {"sep": ";", "decimal": ","}
    yield "1,000 sequences", short.assign(sequence=steps // 1000, time=steps % 1000), {}
    yield "ISO dates", dated, {}
    yield "American dates", dated, {"date_format": "%m/%d/%Y %I:%M:%S %p"}


def reading(args: Namespace) -> None:
    """a time and three readings in each row"""
    Path(args.output).mkdir(parents=True, exist_ok=True)
    for number, (name, frame, options) in enumerate(_tables()):
        if not (path := Path(args.output) / f"table-{number}.csv").exists():
            frame.to_csv(path, index=False, **options)
        calls = {
            "pandas": partial(pd.read_csv, path, **options),
            "ours": lambda path=path: read(path, Columns(inputs=["dt"])).z,
        }
        times = interleaved(calls, 3)
        memory = subprocess.check_output([sys.executable, "-c", PEAK, path], text=True).strip()
        ratio = times["ours"] / times["pandas"]
        print(f"{name:16}{times['ours']:.2f} s, {ratio:.1f} times pandas; {memory}", flush=True)


if __name__ == "__main__":
    main(__doc__, reading)
