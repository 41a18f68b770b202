"""Test and time the package on a CUDA device. The default parts take under 13 minutes.

Each part is a process of its own with a time limit, so a crash or a hang costs only that part. The
report is saved after every line. `--device cpu` rehearses it all at small sizes.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
HIDDEN = ("jsonargparse", "zuko")  # A GPU's machine need not have these, so a rehearsal has not.
REHEARSAL_SLACK = 8  # It may have two cores, and compile C++ on them.


class Part(NamedTuple):
    about: str
    words: list[str]  # For Python.
    seconds: float | None  # None for a long part, which runs only if it is named.
    is_timed: bool = False  # Then nothing runs beside it.


def tests(about: str, chosen: str, *files: str) -> Part:
    options = ["-q", "-rf", "--tb=short", "--disable-warnings", "-p", "no:cacheprovider"]
    return Part(about, ["-m", "pytest", *options, "-m", "gpu", "-k", chosen, *files], 150)


def steps(name: str, about: str, seconds: float) -> Part:
    words = ["benchmarks/gpu_steps.py", name, "--device={device}", "--seconds={seconds}"]
    return Part(about, words, seconds, True)


def graphs(name: str, about: str, seconds: float) -> Part:
    return Part(about, ["benchmarks/gpu_graphs.py", name, "--device={device}"], seconds, True)


def benchmark(about: str, *words: str) -> Part:
    return Part(about, [*words, "--device={device}"], None, True)


OWN = "tests/test_gpu.py"
PARTS = {
    "machine": Part(
        "versions and the device", ["benchmarks/gpu_steps.py", "--device={device}"], 20
    ),
    "contract": tests("every filter's contract", "contract", "tests/test_contract.py"),
    "ensembles": tests("the field filters' contract", "contract", "tests/test_fields_contract.py"),
    "agreement": tests("results and gradients against the CPU's", "cpus", OWN),
    "repeats": tests("seeds, deterministic mode, and waits", "repeats or waits", OWN),
    "fused": tests("fused=True against eager steps", "fused", OWN),
    "fits": tests("Lightning in three precisions, and checkpoints", "lightning", OWN),
    "operators": Part(
        "a step's operators and reads", ["benchmarks/operators.py", "--device={device}"], 60
    ),
    "pendulum": steps("pendulum", "a step of a small model", 45),
    "acoustic": steps("acoustic", "a step of the paper's acoustic model", 100),
    "deep": steps("deep", "a step of a deep Markov model's update, forward and backward", 55),
    "field": steps("field", "a step of Lorenz-96 with Student's t readings", 105),
    "replay": graphs("online", "an online step, fused and replayed as a CUDA graph", 90),
    "capture": graphs("captured", "an online step in the caller's own CUDA graph", 30),
    "spikes": graphs("update", "a deep update, fused and replayed, beside a VAE's", 180),
    "small": benchmark("the small models", "benchmarks/small.py", "eager", "fused", "backward"),
    "ratios": benchmark("the acoustic model, fused too", "benchmarks/speed.py", "ratios"),
    "scaling": benchmark("ten times the work", "benchmarks/speed.py", "scaling", "dimensions"),
}


class Report:
    def __init__(self, path: Path, names: list[str]) -> None:
        self.path, self.lock = path, threading.Lock()
        self.lines: dict[str, list[str]] = {name: [] for name in names}
        self.outcomes = dict.fromkeys(names, "not started")
        path.parent.mkdir(parents=True, exist_ok=True)

    def note(self, name: str, line: str | None = None, outcome: str | None = None) -> None:
        with self.lock:
            print(f"{name}: {outcome or line}", flush=True)
            self.lines[name] += [] if line is None else [line]
            self.outcomes[name] = outcome or self.outcomes[name]
            text = ["# torchpfgpf on a device", ""]
            text += [f"- {part}: {found}" for part, found in self.outcomes.items()]
            for part, lines in self.lines.items():
                text += ["", f"## {part}: {PARTS[part].about}", "", "```", *lines, "```"]
            draft = self.path.with_name(f"{self.path.name}.draft")
            draft.write_text("\n".join(text) + "\n", encoding="utf-8")
            draft.replace(self.path)


def path_without(hidden: tuple[str, ...], scratch: Path) -> list[str]:
    """Python's path, with links in the place of each folder that holds a ``hidden`` package."""
    folders = [Path(entry) for entry in sys.path[1:] if Path(entry).is_dir()]
    for number, folder in enumerate(folders):
        if any((folder / name).exists() for name in hidden):
            folders[number] = scratch / str(number)
            folders[number].mkdir()
            for entry in folder.iterdir():
                if not entry.name.startswith(hidden):
                    (folders[number] / entry.name).symlink_to(entry)
    return list(map(str, folders))


def run(name: str, device: str, path: list[str], report: Report) -> bool:
    part, start = PARTS[name], time.monotonic()
    limit = part.seconds and part.seconds * (REHEARSAL_SLACK if device == "cpu" else 1)
    words = [word.format(device=device, seconds=limit) for word in part.words]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *path]), "TORCHPFGPF_GPU": device}
    env.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # Deterministic mode asks for it.
    env.setdefault("KINETO_LOG_LEVEL", "6")  # Or the profiler writes into the tables.
    if device == "cpu" or not part.is_timed:
        env["OMP_NUM_THREADS"] = "1"
    report.note(name, outcome="started, and not finished")
    with subprocess.Popen(
        [sys.executable, "-u", *["-S"] * bool(path), *words],
        cwd=ROOT,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:

        def stop() -> None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # With the compiler's workers.

        timer = threading.Timer(limit or threading.TIMEOUT_MAX, stop)
        timer.start()
        try:
            for line in process.stdout or ():
                report.note(name, line.rstrip())
            process.wait()
        finally:
            timer.cancel()
            stop()
    taken = time.monotonic() - start
    failure = "OUT OF TIME" if limit and taken >= limit else "FAILED"
    report.note(name, outcome=f"{failure if process.returncode else 'passed'}, in {taken:.0f} s")
    return not process.returncode


def main() -> int:
    listing = [f"  {k:10}{v.about}{' (long)' * (v.seconds is None)}" for k, v in PARTS.items()]
    parser = argparse.ArgumentParser(
        "scripts/gpu",
        description=__doc__,
        epilog="\n".join(["parts:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default all but the long ones")
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--output", type=Path, default=ROOT / "runs" / "gpu.md", help="the report")
    args = parser.parse_args()
    if unknown := sorted(set(args.parts) - set(PARTS)):
        parser.error(f"unknown parts {unknown}; choose from {', '.join(PARTS)}")
    if args.output.is_dir():
        parser.error(f"{args.output} is a folder; give a file name")
    names = [k for k, v in PARTS.items() if (k in args.parts if args.parts else v.seconds)]
    names = [name for name in names if name != "machine"]
    report = Report(args.output, ["machine", *names])
    with tempfile.TemporaryDirectory() as scratch:
        path = path_without(HIDDEN, Path(scratch)) if args.device == "cpu" else []

        def passes(name: str) -> bool:
            return run(name, args.device, path, report)

        if not passes("machine"):
            return 1
        with ThreadPoolExecutor(os.cpu_count() if args.device == "cpu" else len(PARTS)) as pool:
            found = list(pool.map(passes, [name for name in names if not PARTS[name].is_timed]))
        found += [passes(name) for name in names if PARTS[name].is_timed]
    print(f"{sum(found)} of {len(found)} parts passed. The report is {args.output}")
    return int(not all(found))


if __name__ == "__main__":
    sys.exit(main())
