"""What the codes in a column of quality flags mean."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._files import labels


class Scheme(NamedTuple):
    """The codes that let a row be used. A blank is no objection in any scheme."""

    good: frozenset[str]
    # Codes such as "unchecked" or "nominal", which will do for a position or a depth.
    neutral: frozenset[str] = frozenset()


def _scheme(good: str, neutral: str = "") -> Scheme:
    return Scheme(frozenset(good.split()), frozenset(neutral.split()))


ARGO = _scheme("1 2", "0 5 7 8")
_WOCE = _scheme("2 6", "1")
# Each pattern is looked for in a flag's name, and in what it says of its conventions.
_SCHEMES_BY_NAME = {
    r"woce\w*|flag.w|cchdo": _WOCE,
    r"wod(station|flag|profileflag)?": _scheme("0"),
    r"seadatanet|sdn|argo|gtspp|oceansites|copernicus|imos|igoss|qartod2013|iode": ARGO,
    r"odv": _scheme("0 1"),
}
_GOOD_WORDS = (
    r"good|accept(ed|able)?|pass(ed)?|best|excellent|correct|valid|ok|okay|used"
    r"|replicates?"
)
_BAD_WORDS = (
    r"bad|poor|fail(ed)?|suspect|questionable|doubtful|dubious|reject(ed)?|invalid"
    r"|erroneous|wrong|spike|outlier|worst|low|not|no|unused|missing"
)
_NEUTRAL_WORDS = (
    r"no.?qc|unchecked|not.?(checked|evaluated)|no.quality|unknown|nominal|changed"
    r"|interpolated|estimated"
)


def declared_scheme(name: str, attributes: Mapping[Any, Any]) -> Scheme | None:
    """Return the scheme that a flag's attributes or its name state, if any."""
    if "good_flags" in attributes:
        return _scheme(str(attributes["good_flags"]))
    if scheme := scheme_by_meanings(attributes):
        return scheme
    keys = (
        "conventions",
        "quality_control_conventions",
        "sdn_conventions_urn",
        "references",
    )
    conventions = [str(attributes.get(key, "")) for key in keys]
    description = attributes.get("flag_scheme") or " ".join([name, *conventions])
    for pattern, scheme in _SCHEMES_BY_NAME.items():
        if _has_word(pattern, str(description)):
            return scheme
    return None


def scheme_by_meanings(attributes: Mapping[Any, Any]) -> Scheme | None:
    """Return the scheme of CF's `flag_meanings`, if they call any code good."""
    meanings = str(attributes.get("flag_meanings", "")).replace(",", " ").split()
    values = attributes.get("flag_values", [])
    if isinstance(values, str):
        codes = re.findall(r"\w+", values)
    else:
        codes = as_codes(np.ravel(values))
    if len(meanings) != len(codes) or "flag_masks" in attributes:
        return None
    scheme = _scheme_from_words(dict(zip(codes, meanings, strict=True)))
    return scheme if scheme.good else None


def evident_scheme(counts: Mapping[str, int]) -> Scheme | None:
    """Return the scheme of flags with these counts of each code, if only one can be it.

    The usual schemes agree that 1 and 2 are good, and that 3 and 4 are not. They
    disagree on 0. In some rarer ones 3 or 5 is the best, and then it is the commonest.
    """
    codes = set(counts) - {""}
    if are_verdicts(codes):
        return _scheme_from_words({code: code for code in codes})
    if codes == {"0"}:
        return _scheme("0")
    if codes == {"1"} and counts.get("", 0) > counts["1"]:
        return None  # Only the rows that are marked may be the bad ones.
    high = ("3", "4", "5") if "5" in codes else ("3",)
    if sum(counts.get(x, 0) for x in high) > counts.get("1", 0) + counts.get("2", 0):
        return None
    if (codes <= set("1234589") and codes & set("124")) or codes <= {"9"}:
        return ARGO
    is_woce = codes <= set("123456789") and counts.get("2", 0) > counts.get("1", 0)
    return _WOCE if is_woce else None


def are_verdicts(words: Collection[str]) -> bool:
    """Say whether all of some words are like "good", "bad" or "unchecked"."""
    known = f"{_GOOD_WORDS}|{_BAD_WORDS}|{_NEUTRAL_WORDS}"
    return bool(words) and all(_has_word(known, word) for word in words)


def as_codes(flags: NDArray) -> NDArray:
    """Return flags as text. SeaDataNet stores the characters 0 to Z as their bytes."""
    if flags.dtype.kind in "fiu":
        known = flags[np.isfinite(flags)]
        are_characters = ((known >= ord("0")) & (known <= ord("Z"))).all()
        if are_characters and (known <= ord("9")).any():
            characters = {code: chr(code) for code in range(ord("0"), ord("Z") + 1)}
            return labels(flags, characters)
    return labels(flags)


def _scheme_from_words(meanings: Mapping[str, str]) -> Scheme:
    """Return the scheme in which each code is judged by the words of its meaning."""
    good = set()
    neutral = set()
    for code, meaning in meanings.items():
        # QARTOD's 2 is as far as many good values get.
        if _has_word("no.problems?|not.evaluated", meaning):
            good.add(code)
        elif _has_word(_NEUTRAL_WORDS, meaning):
            neutral.add(code)
        elif _has_word(_GOOD_WORDS, meaning) and not _has_word(_BAD_WORDS, meaning):
            good.add(code)
    return Scheme(frozenset(good), frozenset(neutral))


def _has_word(pattern: str, text: str) -> bool:
    """Say whether the `pattern` matches a whole word of the text, in any case."""
    return re.search(rf"(?<![a-z])({pattern})(?![a-z])", text.lower()) is not None
