"""EUIs, which servers and people spell in several ways."""

import re

_EUI = re.compile(r"(?:[0-9a-fA-F]{2}[-: ]?){7}[0-9a-fA-F]{2}")


def is_eui(name: str) -> bool:
    return _EUI.fullmatch(name) is not None


def canonical_id(name: str) -> str:
    """An EUI as sixteen digits in lower case. Any other id stays as it is."""
    return re.sub(r"[-: ]", "", name).lower() if is_eui(name) else name
