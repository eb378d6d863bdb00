"""The commands that update an environment, as its owner and with the program that manages it."""

from collections.abc import Sequence

from checkers.python.inventory import Environment
from checkers.python.requirements import MAJOR
from checkers.toolkit.hints import Script, command
from checkers.toolkit.projects.findings import Plan
from checkers.toolkit.projects.offers import Offer


def add_steps(script: Script, environment: Environment, plan: Plan) -> None:
    declared = environment.declared
    if declared.lock:
        _leave_to_the_lock(script, environment, [*plan.fixes, *plan.others])
    elif declared.tool == "uv":
        _upgrade_uv_tool(script, environment, plan)
    else:
        for offers, security in (plan.fixes, True), (plan.others, False):
            rest = [offer for offer in offers if offer.package.name != declared.program]
            if len(rest) < len(offers):  # so that pipx notes the version, and links new commands
                script.run(_pipx(environment, "upgrade"), security=security)
            if rest:
                script.run(_install(environment, plan, rest, exactly=security), security=security)
    for offer in plan.held:
        reason = f"The fix {offer.package.name} {offer.release.text} in {environment.folder} is left to you"
        if offer.cured and offer.held == MAJOR and not declared.lock:
            script.leave(f"{reason} ({MAJOR}):", _install(environment, plan, [offer], exactly=True))
        elif offer.cured:
            script.leave(f"{reason} ({offer.held}).")


def _install(environment: Environment, plan: Plan, offers: Sequence[Offer], *, exactly: bool) -> str:
    """pip heeds only the packages that it is told of, so it is told of all that have a say."""
    bounds = {
        package.name: f"=={package.text}"
        for package in environment.packages.values()
        if package.version
        and (
            package.is_direct
            or package.unchecked
            or package in plan.ignored
            or package.wanted.keys() - {MAJOR}
        )
    }
    may_move = *plan.fixes, *plan.others, *plan.unasked
    bounds |= {o.package.name: f">={o.package.text},<={o.release.text}" for o in may_move}
    bounds |= {offer.package.name: f"=={offer.release.text}" for offer in offers if exactly}
    wanted = [name + bound for name, bound in sorted(bounds.items())]
    python, upgrade = environment.folder / "bin/python", [] if exactly else ["--upgrade"]
    if environment.made_by_uv and not environment.declared.tool and "pip" not in environment.packages:
        upgrade = [] if exactly else [f"--upgrade-package={offer.package.name}" for offer in offers]
        return _as_owner(environment, "uv", "pip", "install", f"--python={python}", *upgrade, *wanted)
    if environment.declared.tool:
        return _pipx(environment, "runpip", "install", *upgrade, *wanted)
    indexes = [
        f"--{key}={environment.declared.folder / url if '://' not in url else url}"
        for key in ("index-url", "extra-index-url", "find-links")
        for url in environment.declared.options.get(key, "").split()
    ]
    pip = [str(python), "-m", "pip"] if "pip" in environment.packages else ["pip", f"--python={python}"]
    return _as_owner(environment, *pip, "install", *indexes, *upgrade, *wanted)


def _pipx(environment: Environment, action: str, *words: str) -> str:
    folder = environment.folder
    home = {"PIPX_HOME": str(folder.parent.parent)}
    return command("pipx", action, folder.name, *words, user=environment.uid, env=home)


def _upgrade_uv_tool(script: Script, environment: Environment, plan: Plan) -> None:
    folder = environment.folder
    line = command(
        "uv", "tool", "upgrade", folder.name, user=environment.uid, env={"UV_TOOL_DIR": str(folder.parent)}
    )
    if plan.ignored and (plan.fixes or plan.others):
        which = "other" if plan.unasked else "ignored"
        script.leave(f"uv would also update the {which} packages in {folder}:", line)
    elif plan.fixes or plan.others:
        script.run(line, security=bool(plan.fixes))


def _leave_to_the_lock(script: Script, environment: Environment, offers: Sequence[Offer]) -> None:
    """What is installed past a lock is undone by the next deployment."""
    declared, names = environment.declared, sorted(offer.package.name for offer in offers)
    if not names:
        return
    if declared.lock == "uv":
        words = ["uv", "lock", *(f"--upgrade-package={name}" for name in names)]
    else:
        words = [str(declared.lock), "update", *names]
    reason = f"{environment.folder} follows a lock file. Update that in the project, and deploy it:"
    script.leave(reason, _as_owner(environment, *words))


def _as_owner(environment: Environment, *words: str) -> str:
    """In a folder of its own, since `python -m` would import from wherever the admin happens to be."""
    folder = environment.declared.folder if environment.declared.lock else environment.folder
    return command(*words, user=environment.uid, cwd=folder)
