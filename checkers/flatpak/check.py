"""One check: in each installation, compare what is installed with what its remote offers."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

from checkers import Checked, CheckError, Context, Result
from checkers.flatpak.hint import Step, hint
from checkers.flatpak.inventory import Installation, installations, of_other_users
from checkers.flatpak.view import Offer, Ref, View
from protocol.text import plural

_REMOTES_AT_ONCE = 4
_PARTS = (".Locale", ".Debug", ".Sources")


def check(context: Context) -> Checked:
    result = Result(not_checked=[f"{folder} (another user's installation)" for folder in of_other_users()])
    steps: list[Step] = []
    count = 0
    for installation in installations():
        try:
            view = View(installation, context)
            refs = view.installed(context.deadline)
        except CheckError as error:
            result.errors.append(
                f"Cannot read {installation.folder}: {str(error).rstrip('.')}. "
                f"Compare with `flatpak list {installation.option}`."
            )
            continue
        count += sum(ref.kind == "app" for ref in refs)
        offers = _ask_remotes(installation, view, refs, context, result)
        steps += _list(installation, view, offers, result)
    result.notes.append(plural(count, "application"))
    return result, partial(hint, steps)


def _ask_remotes(
    installation: Installation, view: View, refs: list[Ref], context: Context, result: Result
) -> dict[Ref, Offer]:
    """Each on its own, so that one failure hides no other's updates. Without an answer, nothing is new."""

    def ask(source: tuple[str, str]) -> dict[str, Offer] | None:
        try:
            return view.offers(*source, context.deadline.part(0.5))
        except CheckError as error:
            result.errors.append(
                f"Cannot ask the remote {source[0]}: {str(error).rstrip('.')}. If it is gone for good, "
                f"run `flatpak remote-modify {installation.option} --disable {source[0]}`."
            )
            return None

    sources = sorted({(ref.origin, ref.arch) for ref in refs if not view.why_unasked(ref.origin)})
    with ThreadPoolExecutor(_REMOTES_AT_ONCE) as pool:
        answers = dict(zip(sources, pool.map(ask, sources), strict=True))
    result.errors.sort()
    offers = {}
    for ref in refs:
        answer = answers.get((ref.origin, ref.arch))
        if why := view.why_unasked(ref.origin):
            result.not_checked.append(f"{ref.name} ({why})")
        elif answer is not None and str(ref) not in answer:
            result.not_checked.append(f"{ref.name} ({ref.origin} no longer offers it)")
        offers[ref] = (answer or {}).get(str(ref), Offer(ref.commits[0], ref.has_ended, None))
    return offers


def _list(installation: Installation, view: View, offers: dict[Ref, Offer], result: Result) -> list[Step]:
    outdated = [ref for ref, offer in offers.items() if offer.commit not in ref.commits]
    steps = []
    for ref in _without_parts(outdated):
        update = result.add(
            ref.name,
            f"{ref.version} ({ref.commits[0]})" if ref.version else ref.commits[0],
            offers[ref].commit,
            source=_source(ref, installation),
            phasing="masked" if view.is_masked(ref) else None,
        )
        steps.append(Step(update, installation, ref, offers[ref].successor))
    for ref in _without_parts([ref for ref, offer in offers.items() if offer.has_ended]):
        update = result.add(
            ref.name,
            ref.branch,
            offers[ref].successor or "a supported release",
            type="distro",
            priority="high",
            source=_source(ref, installation),
            phasing="end of life",
        )
        users = tuple(app.name for app in offers if f"runtime/{app.runtime}" == str(ref))
        steps.append(Step(update, installation, ref, offers[ref].successor, users))
    return steps


def _without_parts(refs: list[Ref]) -> list[Ref]:
    """Translations and debug symbols come with what they belong to, so flatpak too lists only that."""
    parts = {(ref.name + part, ref.arch, ref.branch) for ref in refs for part in _PARTS}
    return [ref for ref in refs if (ref.name, ref.arch, ref.branch) not in parts]


def _source(ref: Ref, installation: Installation) -> str:
    place = "" if installation.option == "--system" else f" in {installation.folder}"
    return f"{ref.origin} {ref.arch}/{ref.branch}{place}"
