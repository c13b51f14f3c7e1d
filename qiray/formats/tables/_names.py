"""The names that people give to fields."""

import re
from collections.abc import Sequence

ROW_KEY, TARGET, WEIGHT = "_row", "_target", "_weight"
"""Field names in an exported table of rows. Several outputs are `_target_0`, `_target_1` and so on."""

# For each role, the first group that matches a field decides: `user` beats `source` if both are there.
_ROLES = {
    "row": (
        "row rowindex",
        "user usr uid customer cust client member reviewer visitor shopper buyer listener reader player",
        "doc document session basket order invoice transaction account profile person student playlist",
        "source src from fromnode i r u",
    ),
    "col": (
        "col column colindex columnindex",
        "item itm iid movie mid film product prod pid sku asin parentasin isbn stockcode book anime song "
        "track game app joke article business recipe video",
        "word term token feature artist album title page tag",
        "target dst dest destination to tonode j c",
    ),
    "value": (
        "value val rating rate bookrating movierating userrating itemrating productrating starrating",
        "score stars star overall count cnt counts plays playcount listencount quantity qty",
        "weight amount frequency freq clicks views strength confidence data v",
    ),
}
_NUMBER = re.compile(r"[-+]?[0-9.,]+")
# RecBole writes each field's type after its name.
_TYPE_ENDING = re.compile(r":(token|float)(_seq)?$")
_KEY_ENDINGS = ("", "id", "ids", "key", "idx", "no", "nr", "num", "number", "code", "name", "title")


def target_names(shape: tuple[int, ...]) -> list[str]:
    return [f"{TARGET}_{i}" for i in range(shape[0])] if shape else [TARGET]


def is_reserved(name: str) -> bool:
    return re.fullmatch(rf"{ROW_KEY}|{WEIGHT}|{TARGET}(_\d+)?", name) is not None


def plain(name: str) -> str:
    """A name without case, spaces or punctuation, so that `User ID` is `user_id`. But -1 is not 1."""
    return name if _NUMBER.fullmatch(name) else re.sub(r"[\W_]+", "", _TYPE_ENDING.sub("", name).casefold())


def without_types(names: list[str]) -> list[str]:
    """The names of a header in which each is followed by a type, as in `user_id:token`."""
    return [_TYPE_ENDING.sub("", name) for name in names] if all(map(_TYPE_ENDING.search, names)) else names


def is_usual(name: str) -> bool:
    """Whether people often call a field this."""
    return any(plain(name) in ranks for ranks in _RANKS.values()) or (name != "" and is_bookkeeping(name))


def is_row_id(name: str) -> bool:
    """Whether a name is plainly that of a row's id, such as `userId`."""
    return plain(name) == "id" or (plain(name).endswith("id") and plain(name) in _RANKS["row"])


def names_pivot(names: Sequence[str]) -> bool:
    """Whether the names are those of a pivot table: a row's, and then column ids."""
    named_row = len(names) > 2 and (is_row_id(names[0]) or bool(usual_fields("row", names[:1])))
    return named_row and all(map(_NUMBER.fullmatch, names[1:]))


def _ranks(role: str) -> dict[str, tuple[int, int]]:
    ranks: dict[str, tuple[int, int]] = {}
    for group, words in enumerate(_ROLES[role]):
        for word in words.split():
            for ending in _KEY_ENDINGS if role != "value" and len(word) > 1 else ("",):
                # An id is preferred to a name that stands beside it.
                ranks.setdefault(word + ending, (group, ending in ("name", "title")))
            if role != "value" and len(word) > 2:
                ranks.setdefault("id" + word, (group, 0))
                ranks.setdefault(word + "s", (group, 1))
    return ranks


_RANKS = {role: _ranks(role) for role in _ROLES}


def usual_fields(role: str, names: Sequence[str], among: Sequence[int] | None = None) -> list[int]:
    """The positions whose names best suit "row", "col" or "value". More than one is a tie."""
    positions = range(len(names)) if among is None else among
    ranks = {i: rank for i in positions if (rank := _RANKS[role].get(plain(names[i])))}
    best = min(ranks.values(), default=None)
    return [i for i, rank in ranks.items() if rank == best]


def names_entries(names: Sequence[str]) -> bool:
    return bool(usual_fields("row", names) and usual_fields("col", names))


def is_bookkeeping(name: str) -> bool:
    """Whether a field is a time or a record number, which nobody means as the value."""
    return bool(
        re.search(r"time|date|created|updated|^(ts|when|year|day|index)$|id$", plain(name))
    ) or is_index(name)


def is_index(name: str) -> bool:
    """Whether a field is the unnamed row number that pandas or R writes."""
    return name in ("", "Unnamed: 0", "__index_level_0__")
