"""Pages of measured figures, whose sections can be measured again one at a time."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.measuring import describe_machine

Section = Callable[[], Iterator[str]]  # yields its heading first, and only then does any work


def rewrite_sections(page: Path, opening: str, sections: Mapping[str, Section], only: Sequence[str] = ()) -> None:
    """Each section is saved as soon as it is done, so a long run that is cut short loses only one."""
    if unknown := set(only) - set(sections):
        raise SystemExit(f"No section is called {', '.join(sorted(unknown))}. Choose from {', '.join(sections)}.")
    headings = [next(section()) for section in sections.values()]
    for name in only or sections:
        blocks = []
        for block in sections[name]():
            print(f"{block}\n", flush=True)
            blocks.append(block)
        texts = {text.partition("\n")[0]: text.strip() for text in re.split(r"^(?=## )", page.read_text(), flags=re.M)}
        texts[blocks[0]] = "\n\n".join([*blocks, f"*Measured as `ONLY={name}`: {describe_machine()}.*"])
        page.write_text("\n\n".join([opening, *(texts[heading] for heading in headings if heading in texts)]) + "\n")
