"""Run the CTD paper's experiments on a folder of FROSTT tensors, and print the tables as Markdown."""

import argparse
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from ctd_worker.ctd import read_frostt
from scripts.paper.attacks import detect_injected_attacks
from scripts.paper.dynamic import compare_with_rerunning
from scripts.paper.static import compare_with_tensor_cur


def main(argv=None):
    parser = argparse.ArgumentParser("python -m scripts.paper", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds three-mode .tns or .tns.gz files, with time last")
    parser.add_argument("--plot", type=Path, default=Path("build/paper.png"), help="default: %(default)s")
    parser.add_argument("--samples", type=_positive, default=1000, help="the largest s (%(default)s)")
    parser.add_argument("--repeats", type=_positive, default=5, help="seeds for each figure (%(default)s)")
    parser.add_argument("--traffic", default="caida", help="the tensor to add attacks to (%(default)s)")
    parser.add_argument("--no-attacks", action="store_true", help="leave out the table of attacks")
    parser.add_argument(
        "--max-nonzeros", type=_positive, default=100_000, help="leave out larger tensors (%(default)s)"
    )
    options = parser.parse_args(argv)

    tensors = _read(options.folder, options.max_nonzeros)
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):  # so that CPU time is one core's
        compare_with_tensor_cur(tensors, options.samples, options.repeats, options.plot)
        compare_with_rerunning(tensors, options.samples, options.repeats)
        if options.no_attacks:
            return
        if options.traffic in tensors:
            detect_injected_attacks(tensors[options.traffic], options.repeats)
        else:
            print(f"no tensor is called {options.traffic}, so no attacks were tried", file=sys.stderr)


def _read(folder, max_nonzeros):
    tensors = {}
    for path in sorted([*folder.glob("*.tns"), *folder.glob("*.tns.gz")]):
        try:
            tensor = read_frostt(path)
        except (OSError, ValueError) as error:
            sys.exit(f"{path}: {error}")
        if tensor.ndim == 3 and tensor.nnz <= max_nonzeros:
            tensors[path.name.partition(".tns")[0]] = tensor
        else:
            print(f"leaving out {path.name}: {tensor.ndim} modes, {tensor.nnz:,} non-zeros", file=sys.stderr)
    return tensors or sys.exit(f"{folder} holds no tensor to work on")


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


if __name__ == "__main__":
    main()
