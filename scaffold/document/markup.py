"""HTML as Markdown, which keeps the headings, lists, tables and links in a form that models know."""

from __future__ import annotations

from typing import Any

from bs4 import BeautifulSoup, Tag
from markdownify import MarkdownConverter

# The converter does not know these for blocks, and would run their words together.
_BLOCKS = "title, nav, header, main, footer, aside, address, details, summary, form, legend, option, center"
# Of cells that are repeated. Without these limits, a small page could make a huge text.
_COLUMNS, _CHARACTERS = 100, 200


class _Converter(MarkdownConverter):
    def convert_td(self, el: Any, text: str, parent_tags: Any) -> str:
        return " " + text.strip().replace("\n", " ").replace("|", r"\|") + " |" * _span(el, "colspan")

    convert_th = convert_td


def to_markdown(html: str) -> str:
    page = BeautifulSoup(html, "lxml")  # Python's own parser nests each <li> or <td> that is left open
    for unseen in page.select("template, svg"):
        unseen.decompose()
    for image in page.select("img"):
        image.replace_with(str(image.get("alt", "")))
    for block in page.select(_BLOCKS):
        block.name = "div"
    for rows in page.select("table, thead, tbody, tfoot"):
        _repeat_merged_cells(page, rows)
    converter = _Converter(
        heading_style="ATX",
        escape_asterisks=False,
        escape_underscores=False,
        table_infer_header=True,
        sup_symbol="^",  # or ten squared would read as 102
    )
    return converter.convert_soup(page).replace("\xa0", " ") + "\n"


def _repeat_merged_cells(page: BeautifulSoup, rows: Tag) -> None:
    """Markdown has no cell that spans rows. Without its copies, the cells beside it would move a column left."""
    merged: dict[int, tuple[int, int, str]] = {}  # by column: the row where it ends, its width and its text
    for number, row in enumerate(rows.find_all("tr", recursive=False)):
        cells, column = row.find_all(["td", "th"], recursive=False)[::-1], 0
        while column < _COLUMNS:
            end, width, text = merged.get(column, (0, 0, ""))
            if number < end:
                copy = page.new_tag("td", colspan=str(width))
                copy.append(text)
                if cells:
                    cells[-1].insert_before(copy)
                else:
                    row.append(copy)
            elif cells:
                cell = cells.pop()
                width = _span(cell, "colspan")
                if (height := _span(cell, "rowspan")) > 1:
                    merged[column] = number + height, width, cell.get_text(" ", strip=True)[:_CHARACTERS]
            else:
                break
            column += width


def _span(cell: Tag, name: str) -> int:
    value = str(cell.get(name, "")).strip()
    return max(1, min(int(value[:9]), 1000)) if value.isdecimal() else 1
