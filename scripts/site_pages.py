"""A MkDocs hook: the front page from the README, and API pages of the names in the reference."""

from __future__ import annotations

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

_ROOT = Path(__file__).parents[1]


def on_files(files: Any, config: Any) -> Any:
    reference = (_ROOT / "docs" / "reference.md").read_text("utf-8").partition("## Python")[2]
    pages = {"index.md": (_ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    pages |= {name: (_ROOT / name).read_text("utf-8") for name in ("LICENSE", "CITATION.cff")}
    for package, section in re.findall(r"^### `(.+?)`\n(.*?)(?=^##|\Z)", reference, re.M | re.S):
        pages[f"api/{package}.md"] = _api_page(package, section)
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
    return files


def _api_page(package: str, section: str) -> str:
    module, blocks = importlib.import_module(package), [f"# {package}"]
    for name in dict.fromkeys(re.findall(r"^\| `(\w+)", section, re.M)):
        if not inspect.ismodule(found := getattr(module, name)):
            members = re.findall(rf"^\| `{name}\.(\w+)", section, re.M)
            options = f"{{heading: {name}, show_root_full_path: false, members: {members}}}"
            blocks.append(f"::: {found.__module__}.{found.__name__}\n    options: {options}")
    return "\n\n".join(blocks)
