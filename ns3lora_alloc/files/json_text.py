"""What JSON tables and JSON logs share."""

import re
from typing import Any

from ns3lora_alloc.files import limits
from ns3lora_alloc.files.sources import LimitError

# Above the data there may be a code fence or comments. "[Export of 3 May]" is a title, not JSON.
_PREAMBLE = re.compile(r"(?:\s|(?:```|//)[^\r\n]*+)*+")
_OPENING = re.compile(r"\{|\[\s*[\[\]{]|\[\s*$")


def json_start(head: str) -> int | None:
    """Where the JSON begins, or None if the text is something else."""
    start = preamble.end() if (preamble := _PREAMBLE.match(head)) else 0
    return start if _OPENING.match(head, start) else None


def too_deep(name: str) -> LimitError:
    return LimitError(f"{name}: its nesting is deeper than the limit of {limits.MAX_NESTING} levels")


def check_nesting(name: str, value: Any) -> None:
    level = [value]
    for _ in range(limits.MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, dict | list)]
        if not containers:
            return
        level = [inner for item in containers for inner in (item.values() if type(item) is dict else item)]
    raise too_deep(name)
