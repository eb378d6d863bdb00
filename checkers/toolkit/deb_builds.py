"""Telling by its version alone that a Debian package is not its distribution's build."""

import re
from collections.abc import Container

_OTHERS = re.compile(r"bpo|ppa|pve|pmx|pgdg|local|fips|\+rp[it]|-\d+(debian\d\d|ubuntu\d\d\.04)", re.I)
_OWN_WORD = re.compile(
    r"deb(ian)?|ubuntu|build|nmu|esm|exp|cross|dfsg|really|repack|(fake|may|will)sync|git|svn|bzr|beta|pre"
)


def is_others_build(version: str, own_words: Container[str] = ()) -> bool:
    """Vendors, backports and Ubuntu's FIPS builds sign the packager's part of a version with a word.

    `own_words` are those that the distribution is known to use for this package.
    """
    words = re.findall(r"[A-Za-z]{3,}", version.rpartition("-")[2])
    return bool(_OTHERS.search(version)) or not all(
        word in own_words or _OWN_WORD.fullmatch(word) for word in words
    )
