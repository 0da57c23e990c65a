"""Users' names, which may hold any character, and so are never the names of groups."""

import json
from collections.abc import Iterable
from typing import Any

from whdg_fenicsx.saving.trees import Tree


def as_text(names: Iterable[Any]) -> str:
    """As a JSON list."""
    for name in (names := list(names)):
        if not isinstance(name, str):
            raise TypeError(f"Only names that are strings can be saved, and {name!r} is none.")
    return json.dumps(names)


def names_in(text: str) -> list[str]:
    """The reverse."""
    return json.loads(text)


def numbered(named: Tree) -> Tree:
    """With the names as one text, and each value under its place."""
    return {"names": as_text(named)} | {str(i): each for i, each in enumerate(named.values())}


def by_name(tree: Tree) -> dict[str, Any]:
    """The reverse."""
    return {name: tree[str(i)] for i, name in enumerate(names_in(tree["names"]))}
