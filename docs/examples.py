"""Run the manual's examples, and remake the outputs and the pictures that follow them.

    python docs/examples.py [PAGE ...]

A block of Python may be followed by a ``text`` block, which gets what it printed, and by an image,
which gets the figure of its last line. The tests run the same code without writing anything.
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]*)\)\n)?",
    re.MULTILINE | re.DOTALL,
)
PAGES = [
    path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if EXAMPLE.search(path.read_text("utf-8"))
]


def run(page: Path) -> tuple[str, dict[Path, Any]]:
    """The page with fresh outputs, and its figures by path."""
    import matplotlib.pyplot as plt
    import pandas as pd

    namespace, figures = {"__name__": "__main__"}, {}

    def filled(found: re.Match[str]) -> str:
        tree, printed = ast.parse(found["code"]), io.StringIO()
        last = ast.Expression(tree.body.pop().value) if found["image"] else None
        with contextlib.redirect_stdout(printed):
            exec(compile(tree, page.name, "exec"), namespace)
            if last:
                figure = eval(compile(last, page.name, "eval"), namespace)
                figures[page.parent / found["image"]] = figure
        if found["output"] is None:
            return found[0]
        start, end = (at - found.start() for at in found.span("output"))
        lines = (line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return found[0][:start] + "".join(lines) + found[0][end:]

    shown = {"display.width": 100, "display.max_columns": 20, "display.precision": 3}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*(part for pair in shown.items() for part in pair)),
    ):
        text = EXAMPLE.sub(filled, page.read_text("utf-8"))
    plt.close("all")
    return text, figures


def main() -> None:
    from PIL import Image

    import bayes_sae as sae

    warnings.simplefilter("error", sae.SAEWarning)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        text, figures = run(page)
        page.write_text(text, "utf-8")
        for path, figure in figures.items():
            figure.savefig(whole := io.BytesIO(), dpi=90, format="png")
            Image.open(whole).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)


if __name__ == "__main__":
    main()
