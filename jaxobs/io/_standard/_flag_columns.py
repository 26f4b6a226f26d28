"""Which columns are quality flags, and what each is a flag of."""

import re
from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxobs.io._standard._flag_schemes import are_verdicts, scheme_by_meanings
from jaxobs.io._standard._names import SYNONYMS, family, plain, words_of
from jaxobs.io._standard._roles import SURE, named_role
from jaxobs.io._standard._table import Table

_FLAG_WORDS = (
    r"qc\d*|qf|qv|qa|qaqc|q?flags?|flagged|qcflags?|flg|qualit\w*|qual|qartod|origflag"
    r"|wod(profile)?flag"
)
_WHOLE_NAMES = r"(is_)?(bad|good|valid|invalid|suspect|rejected)"
# These end or begin a flag's name, as in salinityf or TAO's QT_5020.
_SHORT_NAMES = r"q_?(\w+?)(?:_5\d{3})?|(\w+?)_?(?:f|q|qc|status)"
# These words may stand beside those, and say nothing of what is flagged.
_FILLERS = (
    r"control|code|level|value|w|q|agg|aggregate|woce|seadatanet|sdn|argo|odv|wod|gtspp"
    r"|iode|oceansites|igoss|primary|final|overall|ind|indicator|status|of|for|data"
    r"|sample|obs|observation|measurement|row|record|profile|station|cast|result"
)
_OF_THE_PLACE = r"pos|position|location|loc|gps|coord(inate)?s?|lat_?lon|lon_?lat"


class Flag(NamedTuple):
    """A column of quality flags that may bear on a variable.

    Attributes:
        name: The column.
        kind: "value" for the variable's own flag. "place" for that of its position,
            depth or time. "row" for one with a general name, such as `qc`. "stray" for
            one that is named after something which is not in the file.
        owner: The coordinate that a flag of the place is for.
    """

    name: str
    kind: Literal["value", "place", "row", "stray"]
    owner: str = ""


def is_flag(name: str) -> bool:
    """Say whether a column is named like a quality flag."""
    return any(re.fullmatch(_FLAG_WORDS, word) for word in words_of(name))


def flags_of(table: Table, variable: str) -> list[Flag]:
    """Return the flags of a variable and of its rows, with the variable's own first."""
    coordinates = [
        x for x in table.names if x != variable and _is_a_coordinate(table, x)
    ]
    # One flag may serve several variables, of which the last in this order counts.
    owner_of = {}
    for owner in (*table.names, *coordinates, variable):
        ancillaries = str(table.attributes(owner).get("ancillary_variables", ""))
        owner_of |= dict.fromkeys(re.findall(r"[^\s,]+", ancillaries), owner)
    flags = []
    for name in table.free:
        if name in owner_of and _is_described_as_a_flag(table, name):
            flag = _flag_of_columns(name, [owner_of[name]], variable, coordinates)
        else:
            flag = _flag_by_its_name(table, name, variable, coordinates)
        if flag:
            flags.append(flag)
    return sorted(flags, key=lambda flag: flag.kind != "value")


def _is_a_coordinate(table: Table, name: str) -> bool:
    """Say whether a column is a part of the position, the depth or the time."""
    role, sureness = named_role(name)
    is_named = sureness == SURE and role != "height"
    is_coordinate = (
        is_named or name in table.user_columns.values() or name in table.declared_axes
    )
    return is_coordinate and name not in table.ignored and not is_flag(name)


def _has_verdicts(table: Table, name: str) -> bool:
    """Say whether a column's `flag_meanings` call any of its codes good."""
    attributes = table.attributes(name)
    return "flag_meanings" in attributes and scheme_by_meanings(attributes) is not None


def _is_described_as_a_flag(table: Table, name: str) -> bool:
    """Say whether a column's name or its CF attributes make it a quality flag."""
    standard_name = str(table.attributes(name).get("standard_name", ""))
    is_standard = standard_name.endswith(("status_flag", "quality_flag"))
    return is_flag(name) or is_standard or _has_verdicts(table, name)


def _flag_of_columns(
    name: str, owners: list[str], variable: str, coordinates: list[str]
) -> Flag | None:
    """Return the flag of some columns, or None if it has no bearing on the variable."""
    if variable in owners:
        return Flag(name, "value" if len(owners) == 1 else "row")
    is_of_the_place = all(owner in coordinates for owner in owners)
    return Flag(name, "place", owners[0]) if is_of_the_place else None


def _flag_by_its_name(
    table: Table, name: str, variable: str, coordinates: list[str]
) -> Flag | None:
    """Return the flag that a column's name makes it, if that bears on the variable."""
    if table.raw.variables[name].encoding.get("flags_the_row"):
        return Flag(name, "place", name)
    if (words := _subject_of(table, name)) is None:
        return None
    if not words:
        return Flag(name, "row")
    if owners := _columns_called(table, name, words):
        flag = _flag_of_columns(name, owners, variable, coordinates)
        if flag and flag.kind == "value" and "profile" in words_of(name):
            return Flag(name, "row")  # It judges a whole profile.
        return flag
    subject = "_".join(words)
    if re.fullmatch(_OF_THE_PLACE, subject) or named_role(subject)[1] == SURE:
        return Flag(name, "place", subject)
    return None if family(subject) in SYNONYMS else Flag(name, "stray")


def _subject_of(table: Table, name: str) -> list[str] | None:
    """Return the words of a name that say what it flags, or None if it is no flag.

    A general flag, such as `qc`, has no such words.
    """
    if is_flag(name) or _has_verdicts(table, name):
        if table.holds_numbers(name) and (table.numbers(name) % 1 > 0).any():
            return None  # It is a measurement, such as an index of water quality.
        not_the_subject = f"{_FLAG_WORDS}|{_FILLERS}"
        return [x for x in words_of(name) if not re.fullmatch(not_the_subject, x)]
    if re.fullmatch(_WHOLE_NAMES, plain(name)):
        return []
    if plain(name) == "status" and table.holds_text(name):
        return [] if are_verdicts(set(table.text(name)) - {""}) else None
    # A short form is a flag only if it holds codes, and names a column of the file.
    short = re.fullmatch(_SHORT_NAMES, plain(name))
    subject = short and (short[1] or short[2])
    if not subject:
        return None
    is_loose = plain(name).endswith("qc") or re.search(r"_5\d{3}$", plain(name))
    names = [plain(x) for x in table.names if x != name]
    starts_a_name = is_loose and any(x.startswith(subject) for x in names)
    names_a_column = subject in names or starts_a_name
    cells = table.first_cells(name) if names_a_column else []
    are_codes = bool(cells) and all(re.fullmatch(r"\d", cell) for cell in cells)
    return subject.split("_") if are_codes or are_verdicts(cells) else None


def _columns_called(table: Table, flag: str, words: list[str]) -> list[str]:
    """Return the columns that best fit the `words` in a flag's name."""
    names = [x for x in map(str, table.raw.variables) if x != flag and not is_flag(x)]
    subject = "".join(words)

    def without_fillers(name: str) -> str:
        return "".join(x for x in words_of(name) if not re.fullmatch(_FILLERS, x))

    def with_units(name: str) -> str:  # Two columns may differ only in their units.
        return re.sub(r"[\W_]", "", name.lower())

    tests: list[Callable[[str], bool]] = [
        lambda name: with_units(flag) == f"{with_units(name)}qc",
        lambda name: without_fillers(name) == subject,
        lambda name: len(words) == 1 and family(name) == family(subject),
        lambda name: (
            set(words) <= set(words_of(name))
            or without_fillers(name).startswith(subject)
        ),
    ]
    for test in tests:  # The strictest comes first.
        if matches := list(filter(test, names)):
            return matches
    return []
