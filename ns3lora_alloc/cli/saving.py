"""How a single run ends on the command line."""

from pathlib import Path

from ns3lora_alloc.cli.summary import print_summary
from ns3lora_alloc.report.page import save_report
from ns3lora_alloc.results.result import Result
from ns3lora_alloc.results.storage import save_result


def save_and_print(result: Result, out: Path) -> None:
    save_result(result, out, lambda staging: save_report(result, staging / "report.html"))
    print_summary(result)
    print(f"results: {out}\nreport:  {out / 'report.html'}")
