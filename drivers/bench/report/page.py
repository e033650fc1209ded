"""Each part's section, from its file of results, and its place in the page of the manual."""

import json
import re
from pathlib import Path

from . import scale, speed

_SECTIONS = {
    "waves": speed.one_parameter,
    "advection": speed.one_parameter,
    "paper": speed.paper,
    "parameters": speed.parameters,
    "stiff": speed.stiff,
    "memory": scale.memory,
    "ranks": scale.ranks,
}


def sections(folder: Path, parts: list[str]) -> dict[str, str]:
    """Markdown for those of the parts that were run to their end, and for the machine."""
    texts, machines = {}, []
    for name in parts:
        path = folder / f"{name}.json"
        if path.exists():
            stored = json.loads(path.read_text())
            texts[name] = "\n\n".join(_SECTIONS[name](stored["results"]))
            machines.append("{machine}. {build}.".format(**stored["machine"]))
    return {"machine": "\n\n".join(dict.fromkeys(machines)), **texts} if texts else {}


def rewrite(page: Path, texts: dict[str, str]) -> None:
    """Put each text between the comments <!-- NAME --> and <!-- end -->."""

    def filled(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n{texts[name]}\n<!-- end -->" if name in texts else match[0]

    old = page.read_text(encoding="utf-8")
    new = re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, old, flags=re.DOTALL)
    page.write_text(new, encoding="utf-8")
