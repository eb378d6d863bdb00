"""The commands that update a project with Composer, as its owner."""

import os

from checkers.composer.inventory import ComposerProject, links
from checkers.toolkit.hints import Script, command
from checkers.toolkit.projects.findings import Plan
from checkers.toolkit.projects.offers import Offer


def add_steps(script: Script, project: ComposerProject, plan: Plan) -> None:
    """Only the named packages move, so a branch or an ignored package stays where it is."""
    no_dev = [] if project.has_dev else ["--no-dev"]
    if os.path.lexists(project.folder / "composer.lock"):
        for offers, security in (plan.fixes, True), (plan.others, False):
            if bounds := [f"{offer.package.name}:<={offer.release.text}" for offer in offers]:
                script.run(_composer(project, "update", *no_dev, *bounds), security=security)
    elif plan.fixes or plan.others:
        reason = f"{project.folder} has no composer.lock, so Composer can only update all of it:"
        script.leave(reason, _composer(project, "update", *no_dev))
    for offer in plan.held:
        if offer.cured:
            reason = f"The fix of {offer.package.name} in {project.folder} is left to you ({offer.held}):"
            script.leave(reason, _way_to(project, offer))


def _way_to(project: ComposerProject, offer: Offer) -> str:
    name, version = offer.package.name, offer.release.text.removeprefix("v")
    if not (offer.package.is_direct and offer.held == "held by composer.json"):
        return _composer(project, "why-not", name, version)
    options = ["--dev"] * (name not in links(project.manifest, "require"))
    options += ["--update-no-dev"] * (not project.has_dev)
    return _composer(project, "require", "--with-all-dependencies", *options, f"{name}:^{version}")


def _composer(project: ComposerProject, *words: str) -> str:
    return command("composer", f"--working-dir={project.folder}", *words, user=project.uid)
