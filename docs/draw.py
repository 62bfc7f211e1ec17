"""Run the pages' examples, and store the pictures that they draw and the text that they print.

python docs/draw.py [PAGE ...]
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

from binno_jax.cli import main

FOLDER = Path(__file__).resolve().parent
WIDTH, COLOURS = 1000, 128
#: A block of Python, and the block of its output if one follows.
EXAMPLE = re.compile(
    r"^(```python\n((?:(?!```).*\n)*)```\n)(\n```text\n(?:(?!```).*\n)*```\n)?", re.M
)


def run(text: str) -> str:
    """The page with its blocks of output brought up to date."""
    namespace = {"__name__": __name__}

    def refreshed(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[2], namespace)
        return example[1] + (f"\n```text\n{printed.getvalue()}```\n" if example[3] else "")

    if "](demo.png)" in text:
        main(["demo", "--out", "demo"])
    return EXAMPLE.sub(refreshed, text)


def draw(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(run(page.read_text("utf-8")), "utf-8")
        for path in Path().rglob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
            picture = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            picture.save(FOLDER / path.name, optimize=True)
            print(f"{path.name}: {(FOLDER / path.name).stat().st_size // 1000} kB")


if __name__ == "__main__":
    matplotlib.use("agg")
    for name in sys.argv[1:] or [FOLDER.parent / "README.md", *sorted(FOLDER.glob("*.md"))]:
        draw(Path(name).resolve())
