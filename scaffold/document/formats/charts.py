"""The charts and diagrams that Word and PowerPoint keep in parts of their own."""

from __future__ import annotations

from ...files.office import Element, Package, child, integer, name_of
from ...files.sheets.number_formats import NumberFormat
from .conversion import Conversion
from .markdown import Table


def graphic(element: Element, part: str, package: Package, conversion: Conversion) -> list[str]:
    """The blocks for a `chart` element, or for a diagram's `relIds`."""
    if name_of(element) == "relIds":
        lines = [_words(each) for each in package.stream(package.target(part, element, "dm"), "p")]
        return [conversion.spend("\n".join(f"* {line}" for line in lines if line))]
    return [
        block
        for chart in package.stream(package.target(part, element), "chart")
        for block in _chart(chart, conversion)
    ]


def _chart(chart: Element, conversion: Conversion) -> list[str]:
    """Its titles, and a table of the figures that it was drawn from."""
    titles = [_words(title) for title in chart.iter("{*}title")]
    names, rows = [""], dict[tuple[int, str], dict[int, str]]()
    for number, series in enumerate(chart.iter("{*}ser"), 1):
        names.append(_words(child(series, "tx")) or f"Series {number}")
        labels = _points(child(series, "cat")) or _points(child(series, "xVal"))
        for index, value in (_points(child(series, "val")) or _points(child(series, "yVal"))).items():
            rows.setdefault((index, labels.get(index, "")), {})[number] = value
    table = Table(conversion)
    table.add(names)
    for (_, label), values in rows.items():
        table.add([label, *(values.get(number, "") for number in range(1, len(names)))])
    return [conversion.spend(f"Chart: {'; '.join(filter(None, titles))}".removesuffix(": ")), table.text()]


def _points(data: Element | None) -> dict[int, str]:
    points: dict[int, str] = {}
    if data is not None:
        code = next((each.text for each in data.iter("{*}formatCode")), None)
        shown = NumberFormat(code or "General")
        for point in data.iter("{*}pt"):
            text, index = _words(point), integer(point, "idx")
            try:
                text = shown.show(float(text)) if code else text
            except ValueError:
                code = None
            points[index] = f"{text} {points.get(index, '')}".strip()  # a label may have several levels
    return points


def _words(element: Element | None) -> str:
    return (
        "" if element is None else "".join(each.text or "" for each in element.iter("{*}t", "{*}v")).strip()
    )
