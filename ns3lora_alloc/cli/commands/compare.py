from typing import Annotated

import typer

from ns3lora_alloc.cli import options, study_options


def command(
    scenario: options.ScenarioArgument,
    allocators: study_options.AllocatorsOption,
    out: options.OutDirectory,
    seeds: study_options.SeedsOption = 5,
    backend: options.BackendOption = "fallback",
    apply: options.ApplyOption = "direct",
    baseline: Annotated[
        str | None,
        typer.Option("--baseline", metavar="A", help="Differences are from it.  [default: the first]"),
    ] = None,
    metric: Annotated[str, typer.Option("--metric", metavar="NAME", help="What to rank by.")] = "pdr",
    workers: study_options.WorkersOption = None,
    cluster: study_options.ClusterOption = None,
    changes: options.SetOption = None,
    seed: options.SeedOption = None,
) -> None:
    """Rank allocators on the same networks and traffic."""
    from ns3lora_alloc.cli.studies import conduct_and_print
    from ns3lora_alloc.study.definition import define

    study = {"scenario": scenario, "allocators": study_options.split_allocators(allocators), "seeds": seeds}
    study |= {"backend": backend, "apply": apply, "baseline": baseline, "metric": metric}
    conduct_and_print(define(study, options.parse_changes(changes, seed)), out, workers, cluster)
