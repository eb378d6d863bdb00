"""A program in `checkers.d/` that prints one checker object as JSON."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from pydantic import ValidationError

from checkers.base import MALFORMED_INVENTORY, Applies, Checker, CheckError, Result, fitted_update
from checkers.toolkit.hints import Script, unasked
from checkers.toolkit.process import Output, run
from checkers.toolkit.trust import distrust
from protocol import CheckerResult, Update
from protocol.text import shorten, some_of

_LEFTOVER = re.compile(r"^[.#]|~$|\.(bak|orig|old|swp|md|txt|disabled|dpkg-\w+|rpm\w+|pac(new|save))$", re.I)


def programs_in(folder: Path) -> list[Path]:
    """The candidates in a folder, without what editors and package managers leave there."""
    try:
        return sorted(path for path in folder.iterdir() if not (_LEFTOVER.search(path.name) or path.is_dir()))
    except (FileNotFoundError, NotADirectoryError):
        return []


def checker_for(program: Path) -> type[Checker]:
    return type("Executable", (_Executable,), {"name": program.stem, "program": program})


class _Executable(Checker):
    program: ClassVar[Path]
    _hint: str | None = None
    _found: Sequence[Update] = ()

    def applies(self) -> Applies:
        if self.program.exists() and not self.program.stat().st_mode & 0o111:
            return Applies(False, f"{self.program} is not executable; chmod +x turns it on")
        return Applies(True, f"found {self.program}")

    def check(self) -> Result:
        self._vet()
        output = run([self.program], self.context.deadline)
        try:
            result = self._read(json.loads(output.stdout.lstrip("\ufeff")))
        except (ValueError, RecursionError) as error:
            raise CheckError(self._failure(output) if output.code else self._malformed(error)) from error
        if output.code:
            result.errors.append(self._failure(output._replace(stdout="")))
        return result

    def hint(self, updates: Sequence[Update]) -> str | None:
        others, script = unasked(updates), Script()
        wanted = {*map(id, updates), *map(id, others)}
        if self._hint and (ignored := [update.name for update in self._found if id(update) not in wanted]):
            script.leave(f"This may also install what is ignored: {some_of(ignored)}.")
        if self._hint and others:
            script.leave(f"Not run, as the one command of {self.name} is not only for security fixes:")
            return "\n".join([str(script.text()), *(f"#   {line}" for line in self._hint.splitlines())])
        return "\n".join(filter(None, (script.text(), self._hint))) or None

    def _failure(self, output: Output) -> str:
        return f"{self.program} failed: {output.complaint}. Run it by hand to see why."

    def _malformed(self, error: Exception) -> str:
        return f"{self.program} must print one checker object as JSON, but {_fault(error)}."

    def _vet(self) -> None:
        try:
            reason = distrust(self.program)
            if not reason and (interpreter := _interpreter(self.program)):
                reason = distrust(interpreter)
        except OSError as error:
            raise CheckError(
                f"Cannot run {self.program}: {error.filename}: {error.strerror}. Repair or remove it."
            ) from error
        if reason:
            raise CheckError(f"Refusing to run {self.program}: {reason}.")

    def _read(self, printed: Any) -> Result:
        if not isinstance(printed, dict):
            raise ValueError("it printed another kind of value")
        errors = []
        if isinstance(listed := printed.get("updates"), list):
            printed["updates"] = []
            for item in listed:  # one by one, so that a faulty update does not hide the others
                try:
                    printed["updates"].append(fitted_update(item) if isinstance(item, dict) else item)
                except ValidationError as error:
                    errors.append(self._malformed(error))
        entry = CheckerResult.model_validate({**printed, "name": self.name})
        self._hint, self._found = entry.update_hint, entry.updates
        errors += [entry.error] if entry.error else []
        result = Result(entry.updates, errors=[*errors, *self._misspelt(printed)], headline=entry.summary)
        result.inventory, result.not_inventoried = entry.inventory, entry.not_inventoried or []
        result.automatic_updates = entry.automatic_updates
        if any(printed.get(key) and not getattr(entry, key) for key in ("inventory", "not_inventoried")):
            result.inventory, result.not_inventoried = None, [f"everything ({MALFORMED_INVENTORY})"]
            result.notes.append(MALFORMED_INVENTORY)
        return result

    def _misspelt(self, keys: Iterable[str]) -> Iterator[str]:
        """Unknown keys are passed over, but a misspelling of these two would read as up to date."""
        from difflib import get_close_matches

        for key in keys:
            for meant in get_close_matches(key.lower(), ("error", "updates"), cutoff=0.9):
                if key != meant:
                    yield f'{self.program} printed the key "{key}", which is not read. Name it "{meant}".'


def _interpreter(program: Path) -> str | None:
    if not program.is_file():
        raise CheckError(f"{program} is not a regular file. Remove it.")
    with program.open("rb") as file:
        first = file.readline(256)
    if first.startswith((b"\xef\xbb\xbf#!", b"\xff\xfe", b"\xfe\xff")) or re.match(rb"#!.*\r$", first):
        raise CheckError(
            f"{program} has a byte-order mark or CRLF line ends. Save it as plain UTF-8 with LF."
        )
    named = re.match(rb"#!\s*(\S+)", first)
    return os.fsdecode(named[1]) if named else None


def _fault(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        owner = "an update's " if error.title == "Update" else ""
        return f"{owner}{'.'.join(map(str, first['loc']))} is wrong: {first['msg']}"
    if isinstance(error, json.JSONDecodeError):
        return f"line {error.lineno} is not JSON ({error.msg})" if error.doc.strip() else "it printed nothing"
    return shorten(str(error), 200)
