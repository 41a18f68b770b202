"""``torchpfgpf simulate``: a table that ``filter`` reads."""

import re
from typing import Any

import numpy as np
import torch

from ..data.columns import Columns, key
from ..data.output import check_writable, write_table
from ..data.recording import read_inputs
from ..files import check_outputs
from ..loop.arguments import repeat_last
from . import config
from .fit import check_fit_sections
from .tables import index_columns, unpadded


@torch.no_grad()
def run(command: str, summary: str, argv: list[str]) -> None:
    parser = config.config_parser(command, summary)
    parser.add_argument(
        "-o", "--output", type=str, default="simulated.csv", help="a .csv or .tsv file"
    )
    parser.add_argument(
        "--steps", type=int | None, help="the length; by default simulation.num_steps, or 100"
    )
    parser.add_argument(
        "--sequences", type=int | None, help="how many; by default simulation.num_sequences"
    )
    parser.add_argument(
        "--inputs", type=str | None, help="a table of inputs, which sets the steps and sequences"
    )
    unused: list[dict[str, Any]] = []
    settings = parser.parse_args(config.inline_configs(argv, unused))
    check_outputs([settings.output], [settings.inputs, *config.config_files(argv)])
    check_writable(settings.output)
    device, dtype = config.placement(settings)
    parts = config.instantiate(parser, settings)
    model = (parts.simulation.model or parts.model).to(device, dtype)
    columns = config.named(parts.columns, model)
    if bool(columns.inputs) != (settings.inputs is not None):
        raise ValueError("--inputs and `columns.inputs` go together: give both, or neither")
    if settings.inputs is None:
        steps = next(n for n in (settings.steps, parts.simulation.num_steps, 100) if n is not None)
        count = parts.simulation.num_sequences if settings.sequences is None else settings.sequences
        u, times = None, None
        x, z = model.simulate(
            steps, count, None, torch.Generator(device).manual_seed(settings.seed)
        )
        lengths = torch.full((count,), steps)
        labels = [str(index) for index in range(count)] if count > 1 or columns.sequence else None
    else:
        if settings.steps is not None or settings.sequences is not None:
            raise ValueError(
                "the --inputs table sets the steps and the sequences; drop --steps and --sequences"
            )
        given = read_inputs(settings.inputs, columns, dtype)
        assert given.inputs is not None
        u, lengths, labels, times = given.inputs, given.lengths, given.labels, given.times
        x, z = model.simulate(
            u.shape[1],
            len(u),
            repeat_last(u, lengths),
            torch.Generator(device).manual_seed(settings.seed),
        )
    names = columns.observations or [f"z{index}" for index in range(z.shape[-1])]
    if len(names) != z.shape[-1]:
        raise ValueError(
            f"`columns.observations` has {len(names)} names, but the model gives {z.shape[-1]}"
        )
    table = index_columns(columns, labels, times, lengths, columns.time or "time")
    table[-1] = table[-1][0], _as_read(table[-1][1], columns, is_given=times is not None)
    if u is not None:
        taken = {key(name) for name, _ in table}
        table += [
            column
            for column in unpadded(columns.inputs or [], u, lengths)
            if key(column[0]) not in taken
        ]
    table += unpadded(names, z, lengths) + unpadded(
        [f"true_{name}" for name in columns.states or []], x, lengths
    )
    check_fit_sections(unused)
    write_table(settings.output, table, columns.decimal, columns.encoding)
    print(f"Saved {int(lengths.sum())} rows in {settings.output}")


def _as_read(times: Any, columns: Columns, is_given: bool) -> Any:
    """The ``times`` as the ``columns`` say that they are written. Unless they were given, they
    count the steps, which then lie one apart in the last field of a `date_format`."""
    if (form := columns.date_format) is None:
        is_text = is_given and columns.decimal == ","
        return (
            [time if ":" in time else time.replace(".", ",") for time in times]
            if is_text
            else times
        )
    import pandas as pd

    if not is_given:
        fields = {"s": "STXcs", "m": "MR", "h": "HI", "D": "djDFx", "M": "mbB"}
        unit = next((k for k, v in fields.items() if re.search(f"%[{v}]", form)), "Y")
        times = (np.array("2000", f"M8[{unit}]") + (times - 1)).astype("M8[s]")
    return [*pd.to_datetime(times, format="ISO8601", utc="%z" in form).strftime(form)]
