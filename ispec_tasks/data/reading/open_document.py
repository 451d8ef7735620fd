"""The merged cells of an OpenDocument spreadsheet, which calamine does not tell."""

from __future__ import annotations

import zipfile
from collections import defaultdict
from pathlib import Path
from typing import TypeAlias
from xml.etree import ElementTree

Merge: TypeAlias = tuple[tuple[int, int], tuple[int, int]]  # the row and column of its first cell, and of its last

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def merges_by_sheet(path: Path) -> dict[str, list[Merge]]:
    merges: dict[str, list[Merge]] = defaultdict(list)
    sheet, top = "", 0
    with zipfile.ZipFile(path) as archive, archive.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if (event, element.tag) == ("start", f"{_TABLE}table"):
                sheet, top = element.get(f"{_TABLE}name", ""), 0
            elif (event, element.tag) == ("end", f"{_TABLE}table-row"):
                merges[sheet] += _merges_in(element, top)
                top += _number(element, "rows-repeated")
                element.clear()
    return merges


def _merges_in(row: ElementTree.Element, top: int) -> list[Merge]:
    merges, left = [], 0
    for cell in row:
        height, width = _number(cell, "rows-spanned"), _number(cell, "columns-spanned")
        if height > 1 or width > 1:
            merges.append(((top, left), (top + height - 1, left + width - 1)))
        left += _number(cell, "columns-repeated")
    return merges


def _number(element: ElementTree.Element, of_what: str) -> int:
    return int(element.get(f"{_TABLE}number-{of_what}", 1))
