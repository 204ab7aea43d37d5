from typing import Annotated

import typer


def command(
    allocator: Annotated[str | None, typer.Argument(metavar="[ALLOCATOR]", help="Show its options.")] = None,
) -> None:
    """List the allocators, models, receiver presets and bundled scenarios."""
    from ns3lora_alloc.cli import catalogue

    if allocator is None:
        catalogue.print_catalogue()
    else:
        catalogue.print_options(allocator)
