"""Run the manual's pages, and rewrite the output and the pictures that they show.

Name some pages to do only those. tests/test_docs.py runs the pages in the same way, and compares.

A page's ``python`` blocks run in order, as one script. A ``text`` block shows what the one before
it prints. A ``console`` block has a command after ``$``, and then its output without the table.
"""

import argparse
import io
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from PIL import Image  # comes with Matplotlib

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\S*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
TABLE = re.compile(r"^.*step +value +error.*\n(.* (grid|qmc)\n)+", re.MULTILINE)
WIDTH = 1100  # pixels at most, which is wider than a rendered page


@dataclass(frozen=True)
class Output:
    """What a page shows between two positions of its text, and what its code printed."""

    start: int
    end: int
    shown: str
    printed: str


def blocks(page, language):
    matches = BLOCK.finditer(page.read_text("utf-8"))
    return [match[2] for match in matches if match[1] == language]


def pictures(page):
    """The names of the files that a page shows."""
    return set(re.findall(r"images/(\w+\.png)\)", page.read_text("utf-8")))


def run(page, folder):
    """Run a page's code in a folder. Return its outputs, and the names that its script defines."""
    names = {"__name__": "__main__"}
    outputs = []
    printed = ""
    for match in BLOCK.finditer(page.read_text("utf-8")):
        language, content = match.groups()
        if language == "python":
            with chdir(folder), redirect_stdout(io.StringIO()) as stream:
                exec(compile(content, str(page), "exec"), names)
            printed = stream.getvalue()
        elif language == "text":
            outputs.append(Output(*match.span(2), shown=content, printed=printed))
        elif language == "console":
            command = content.splitlines()[0]
            session = f"{command}\n{run_command(command, folder)}"
            outputs.append(Output(*match.span(2), shown=content, printed=session))
    return outputs, names


def run_command(command, folder):
    script, *flags = shlex.split(command.removeprefix("$ python "))
    printed = subprocess.check_output([sys.executable, ROOT / script, *flags], cwd=folder)
    return TABLE.sub("...\n", printed.decode())


def publish(path):
    """Copy a picture into the manual, scaled down and in 256 colours to keep the clone small."""
    with Image.open(path) as original:
        image = original.convert("RGB")
    image.thumbnail((WIDTH, image.height), Image.Resampling.LANCZOS)
    palette = image.quantize(256, Image.Quantize.MEDIANCUT, kmeans=3)
    palette.save(IMAGES / path.name, optimize=True)


def rewrite(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs, _ = run(page, folder)
        for path in Path(folder).rglob("*.png"):
            if path.name in pictures(page):
                publish(path)
    text = page.read_text("utf-8")
    for output in reversed(outputs):
        text = text[: output.start] + output.printed + text[output.end :]
    page.write_text(text, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    for page in parser.parse_args().pages:
        rewrite(page.resolve())
        print(f"Ran {page}", flush=True)


if __name__ == "__main__":
    main()
