"""Pages of measured figures, whose sections can be measured again one at a time."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.measuring import describe_machine

Section = Callable[[], Iterator[str]]  # yields its heading first
SPEED = Path("benchmarks/speed.md")
RESULTS = Path("benchmarks/results.md")
_PAGES = (Path("docs/results.md"), SPEED, RESULTS)


def rewrite_sections(default_page: Path, sections: Mapping[str, Section], only: Sequence[str] = ()) -> None:
    """Each section is saved as soon as it is done, so a long run that is cut short loses only one."""
    if unknown := set(only) - set(sections):
        raise SystemExit(f"No section is called {', '.join(sorted(unknown))}. Choose from {', '.join(sections)}.")
    for name in only or sections:
        blocks = []
        for block in sections[name]():
            print(f"{block}\n", flush=True)
            blocks.append(block)
        save_section("\n\n".join([*blocks, f"*Measured as `ONLY={name}`: {describe_machine()}.*"]), default_page)


def save_section(text: str, default_page: Path) -> None:
    """Replace the section with this heading, on whichever page has it. A new one is added to the default page."""
    heading = text.partition("\n")[0]
    page = next((page for page in _PAGES if heading in page.read_text().splitlines()), default_page)
    parts = re.split(r"^(?=## )", page.read_text(), flags=re.MULTILINE)
    by_heading = {part.partition("\n")[0]: part.strip() for part in parts}
    by_heading[heading] = text
    page.write_text("\n\n".join(by_heading.values()) + "\n")
