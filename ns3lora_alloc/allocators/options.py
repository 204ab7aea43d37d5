"""A scenario's [allocator] table, checked against a function's keyword parameters."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import create_model

from ns3lora_alloc.errors import InputError
from ns3lora_alloc.network.section import Section, validated


def option_parameters(function: Callable[..., Any], positional: int = 2) -> dict[str, inspect.Parameter]:
    """The parameters that follow the `positional` ones which every such function takes."""
    try:
        signature = inspect.signature(function, eval_str=True)
    except NameError:  # annotations that only a type checker can resolve
        signature = inspect.signature(function)
    return {
        parameter.name: parameter
        for parameter in list(signature.parameters.values())[positional:]
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    }


def checked_options(
    name: str, parameters: Mapping[str, inspect.Parameter], table: Mapping[str, Any]
) -> dict[str, Any]:
    """The options for `name`: the table's own keys, then those of its [allocator.NAME] sub-table."""
    given = {key: value for key, value in table.items() if key in parameters or not isinstance(value, dict)}
    if isinstance(table.get(name), dict):
        given |= table[name]
    if not given and all(p.default is not p.empty for p in parameters.values()):
        return {}
    if not parameters:
        raise InputError(f"unknown key 'allocator.{next(iter(given))}'; {name} takes no options")
    fields: dict[str, Any] = {
        key: (
            Any if p.annotation is p.empty or isinstance(p.annotation, str) else p.annotation,
            ... if p.default is p.empty else p.default,
        )
        for key, p in parameters.items()
    }
    try:
        options = validated(create_model("Options", __base__=Section, **fields), given, "allocator.")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return {key: getattr(options, key) for key in given}
