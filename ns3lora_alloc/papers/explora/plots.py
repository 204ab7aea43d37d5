"""The kind of figure that most of the paper's experiments share."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ns3lora_alloc.report.style import new_figure, series_style

_X_LABELS = {"radius_km": "cell radius (km)", "packets_per_day": "packets a day, per device"}


def der_figure(table: pd.DataFrame, title: str) -> Figure:
    figure, axes = new_figure(size_in=(7.4, 4.0))
    draw_der(axes, table, title)
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def draw_der(axes: Axes, table: pd.DataFrame, title: str, column: str = "der") -> None:
    """A sweep, with its 95% intervals. Where it has a `model` column, that is the line."""
    x_name, modelled = table.columns[1], "model" in table
    for index, (label, rows) in enumerate(table.groupby("curve", sort=False)):
        style = series_style(index)
        axes.errorbar(
            rows[x_name],
            rows[column],
            rows[f"{column}_ci95"],
            label=str(label),
            linestyle="none" if modelled else "-",
            linewidth=1.2,
            markersize=5,
            markerfacecolor="none",
            **style,
        )
        if modelled:
            axes.plot(rows[x_name], rows["model"], color=style["color"], linewidth=1.2)
    axes.set(xlabel=_X_LABELS.get(x_name, x_name.replace("_", " ")), ylabel="data extraction rate")
    axes.set_title(title + ("\nlines: model; points: packets" if modelled else ""), fontsize=10)
