"""What the site has beyond the pages: the notebooks to download, and each command's help."""

import argparse
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from binno_jax.cli import _parser

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"


def on_files(files: Files, config: Any) -> None:
    for path in NOTEBOOKS.glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return markdown.replace("<!-- every flag -->", f"## Every flag\n\n{_helps()}")


def _helps() -> str:
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return "\n".join(f"```text\n{each.format_help()}```\n" for each in commands.choices.values())
