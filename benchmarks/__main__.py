"""`python -m benchmarks [NAME]...` runs every module here that has a `measure`, or the named ones."""

import importlib
import os
import pkgutil
import sys

import benchmarks
from benchmarks.figure import Figure


def describe(figure: Figure) -> str:
    line, unit = f"{figure.work}: {figure.value:,.4g} {figure.unit}", f" {figure.unit}"
    if figure.baseline is not None:
        line, unit = f"{line} against {figure.baseline:,.4g} = {figure.score:.2f}x", "x"
    for words, bound in (("at most", figure.at_most), ("at least", figure.at_least)):
        if bound is not None:
            line += f" ({words} {bound:g}{unit}: {'holds' if figure.holds else 'MISSED'})"
    return line


def main(names: list[str]) -> int:
    # An installed program has its bytecode, whatever the developer's environment says.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    missed = False
    for name in names or [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]:
        if measure := getattr(importlib.import_module(f"benchmarks.{name}"), "measure", None):
            print(f"{name}:", flush=True)
            for figure in measure():
                print(f"  {describe(figure)}", flush=True)
                missed |= not figure.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
