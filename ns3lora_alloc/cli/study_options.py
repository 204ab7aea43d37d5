"""Arguments of the commands that make many runs."""

from typing import Annotated

import typer

from ns3lora_alloc.errors import InputError

AllocatorsOption = Annotated[
    str,
    typer.Option(
        "--allocators",
        metavar="A,B",
        help="Names from `ns3lora list`, file.py:function, or allocations' CSVs.",
    ),
]
SeedsOption = Annotated[
    int, typer.Option("--seeds", metavar="N", help="How many, from the scenario's seed up.")
]
WorkersOption = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="Processes to use.  [default: all cores]")
]
ClusterOption = Annotated[
    str | None,
    typer.Option("--cluster", metavar="ADDRESS", help="Run on a Dask scheduler, as tcp://HOST:PORT."),
]


def split_allocators(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",") if name.strip()]
    if not names:
        raise InputError("--allocators names none; write it as in --allocators min-sf,joint")
    return names
