"""Runs the parts. A part is a public function of a module here whose one parameter is `cases`, or `_` without data."""

import argparse
import inspect
import os
import pkgutil
import platform
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.measure import installed
from benchmarks.published import MissingFile, cases_from

_WITHOUT_PARTS = ("__main__", "measure", "published")
_PEERS = ("numpy", "scipy", "numba", "jax", "celer", "skglm", "cvxopt", "pypulseqpp")


def _parameters(function):
    return list(inspect.signature(function).parameters)


def find_parts():
    parts = {}
    for found in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if found.name in _WITHOUT_PARTS:
            continue
        module = import_module(f"benchmarks.{found.name}")
        for name, value in vars(module).items():
            is_own = inspect.isfunction(value) and value.__module__ == module.__name__
            if is_own and not name.startswith("_") and _parameters(value) in (["cases"], ["_"]):
                if name in parts:
                    raise ValueError(f"{module.__name__} and {parts[name].__module__} both have a part '{name}'")
                parts[name] = value
    return parts


def run(parts, cases):
    packages = list(filter(installed, _PEERS))
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {versions}")
    for package in packages:
        if package != "jax":  # which has no BLAS, and reads its settings on import
            import_module(package)  # each may bring its own BLAS, which must be loaded to be limited
    for part in parts:
        with threadpool_limits(1):  # the peers too
            part(cases)


def main():
    parts = find_parts()
    need_no_data = [name for name, part in parts.items() if _parameters(part) == ["_"]]
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description="Prints the tables of docs/benchmarks.md.")
    parser.add_argument("data", type=Path, help="a folder with the published files anywhere under it, or ready cases")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    arguments = parser.parse_args()
    chosen = arguments.parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    with tempfile.TemporaryDirectory(prefix="ptxdesign-cases-") as scratch:
        try:
            cases = None if set(chosen) <= set(need_no_data) else cases_from(arguments.data, Path(scratch))
        except MissingFile as missing:
            parser.error(f"{missing} (see docs/benchmarks.md). These parts need no data: {', '.join(need_no_data)}.")
        run([parts[name] for name in chosen], cases)


if __name__ == "__main__":
    main()
