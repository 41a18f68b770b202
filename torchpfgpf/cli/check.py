"""``torchpfgpf check``: whether a filter suits a model and a table."""

from ..checking.check import check
from .loading import loaded, parsed, table_parser


def run(command: str, summary: str, argv: list[str]) -> None:
    parser = table_parser(command, summary, "what was measured")
    parser.add_argument("--seconds", type=float, default=50.0, help="about the most to take")
    settings, unused = parsed(parser, argv)
    filt, _, recording, generator = loaded(parser, settings, unused)
    data = next(recording.batches())[1]  # It has the longest sequences.
    z = data.z.to(filt.model.device)
    print(report := check(filt, z, data.inputs, data.lengths, generator, seconds=settings.seconds))
    if settings.plot:
        from .. import plots
        from .figures import save

        save(plots.check(report), settings.plot)
        print(f"Saved {settings.plot}")
