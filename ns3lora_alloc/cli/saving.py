"""How a single run ends on the command line."""

from pathlib import Path

from ns3lora_alloc.cli.summary import print_summary
from ns3lora_alloc.results.result import Result
from ns3lora_alloc.results.storage import save_result


def save_and_print(result: Result, out: Path) -> None:
    """The numbers come first, since drawing can take longer than the run."""
    save_result(result, out)
    print_summary(result)
    print(f"results: {out}", flush=True)
    from ns3lora_alloc.report.page import save_report

    save_report(result, out / "report.html")
    print(f"report:  {out / 'report.html'}")
