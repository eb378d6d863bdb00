"""Laying out a query's chart. Widths are in percent, so that its text keeps its size on a phone."""

from collections.abc import Sequence
from dataclasses import dataclass

from server_stub.queries.definition import Chart
from server_stub.queries.labels import heading
from server_stub.queries.run import Result

_HEIGHT = 180
_MOST_WITH_GAPS = 60  # columns; between more, the gaps would take the few pixels that each has
_MOST_LABELS = 4


@dataclass(frozen=True)
class Bar:
    left: float
    width: float
    top: float
    height: float
    colour: str
    text: str


@dataclass(frozen=True)
class Drawing:
    chart: Chart
    bars: Sequence[Bar]
    labels: Sequence[tuple[float, str, str]]  # its place, its text-anchor and its text
    highest: float
    height: int = _HEIGHT

    @property
    def legend(self) -> list[tuple[str, str]]:
        return [(heading(field), colour) for field, colour in self.chart.colours.items()]


def draw(result: Result) -> Drawing | None:
    """None where a chart would not help."""
    chart = result.run.query.chart
    if chart is None or not result.count():
        return None
    records = list(
        result.rows.read(result.asked.connection, ())
    )  # in their own order, however the table is sorted
    heights = [[record[name] or 0 for name in chart.colours] for record in records]
    highest = max(map(sum if chart.stacked else max, heights))
    if not highest:
        return None
    names = [str(record[chart.label]) for record in records]
    slot, bars = 100 / len(records), []
    gap = 0.2 if len(records) <= _MOST_WITH_GAPS else 0
    width = slot * (1 - gap) / (1 if chart.stacked else len(chart.colours))
    for column, values in enumerate(heights):
        left, base = slot * (column + gap / 2), float(_HEIGHT)
        for (field, colour), value in zip(chart.colours.items(), values, strict=True):
            height = value / highest * _HEIGHT
            if value:
                text = f"{names[column]}, {heading(field)}: {value}"
                bars.append(Bar(left, width, base - height, height, colour, text))
            left, base = (left, base - height) if chart.stacked else (left + width, base)
    return Drawing(chart, bars, _labels(names), highest)


def _labels(names: Sequence[str]) -> list[tuple[float, str, str]]:
    if len(names) > _MOST_LABELS:
        return [(0, "start", names[0]), (100, "end", names[-1])]
    return [(100 * (column + 0.5) / len(names), "middle", name) for column, name in enumerate(names)]
