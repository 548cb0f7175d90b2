"""Run the code on the manual's pages, and write its output and pictures into them.

Usage: python docs/refresh_pages.py

What a block prints goes into a ``text`` block below it. If a picture follows, it is
replaced by the figure that the block drew. The tables of options.md come from those
that the solver reads.
"""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n(\n```text\n.*?```\n)?"
    r"(?=(\n!\[[^]]*\]\((?P<picture>[^)]+)\))?)",
    re.DOTALL,
)


def with_fresh_output(page, save_pictures=False):
    """Return the text of a page, with what each of its blocks prints now."""
    import matplotlib.pyplot as plt

    namespace = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(block["code"], page, "exec"), namespace)
        if save_pictures and block["picture"]:
            plt.savefig(page.parent / block["picture"], dpi=110)
        plt.close("all")
        printed = re.sub(r" +\n", "\n", output.getvalue())
        below = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{block['code']}```\n{below}"

    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        # Some packages derive their deprecations from UserWarning.
        warnings.simplefilter("ignore", DeprecationWarning)
        return BLOCK.sub(run, page.read_text("utf-8"))


def with_fresh_options(text):
    """Return the page on options, with its two tables as the solver has them now."""
    from sktkaczmarz.solver import ENGINES, OPTIONAL, REFUSALS

    def code(names):
        return ", ".join(f"`{name}`" for name in names)

    def words(options):
        plain = r"\b(\w+=[\w']+|block_size > 1|alpha|bounds|screening|\w+_\w+|omega)"
        return [re.sub(plain, r"`\1`", option) for option in options]

    uses = [
        f"| {solver} | It {action}. | {code(n for n in OPTIONAL if n not in used)} |"
        for solver, action, used in ENGINES.values()
    ]
    refused = {}
    for when, options, _ in REFUSALS:
        refused.setdefault(" and ".join(words(when)), []).extend(words(options))
    refuses = [f"| {when} | {', '.join(row)} |" for when, row in refused.items()]
    tables = iter((uses, refuses))
    body = r"(?<=---\|\n)(\|.*\n)+"
    return re.sub(body, lambda _: "\n".join(next(tables)) + "\n", text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_fresh_output(page, save_pictures=True), "utf-8")
    page = ROOT / "docs" / "options.md"
    page.write_text(with_fresh_options(page.read_text("utf-8")), "utf-8")
