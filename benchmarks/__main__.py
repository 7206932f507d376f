"""Run the benchmarks: ``python -m benchmarks [NAME ...]`` from the top of the checkout."""

import argparse
import importlib
import os
import platform
import sys
import tempfile
from pathlib import Path

from .common import MISSED

NAMES = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "\ndef run(" in path.read_text()
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")
    os.environ.setdefault("EMCCDPROC_THREADS", "2")
    print(f"{platform.platform()}, Python {platform.python_version()}, {os.cpu_count()} cores")
    for name in names:
        print(f"\n== {name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            importlib.import_module(f"benchmarks.{name}").run(Path(folder))
    if MISSED:
        print(f"\n{len(MISSED)} targets missed:", *MISSED, sep="\n  ")
    return 1 if MISSED else 0


sys.exit(main())
