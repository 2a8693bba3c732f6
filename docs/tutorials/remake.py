"""Run the tutorials, and put what they print and draw into their pages.

Their `py` blocks run too. A `text` block right after a `console` block is that block's last output.
A picture named FOLDER.SECTION.jpg is the one in that section of FOLDER/report.html, or
of FOLDER.html. A PNG is the picture that a demo draws, and is not remade here.
"""

import base64
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import PIL.Image

HERE = Path(__file__).parent
COMMANDS = re.compile(r"(```console\n(femopt [^`]*)```\n)(\n```text\n[^`]*```\n)?")


def run(block: re.Match[str], folder: str) -> str:
    for line in block[2].replace("\\\n", "").splitlines():
        command = [sys.executable, "-m", *shlex.split(line, comments=True)]
        printed = subprocess.check_output(
            command, cwd=folder, env=os.environ | {"COLUMNS": "96"}, text=True
        )
    return block[1] + f"\n```text\n{printed}```\n" * bool(block[3])


def take_picture(target: Path, folder: str) -> None:
    result, section, _ = target.name.split(".")
    pages = Path(folder, result, "report.html"), Path(folder, f"{result}.html")
    report = next(filter(Path.exists, pages)).read_text(encoding="utf-8")
    pattern = f'<h2>{section.replace("-", " ")}</h2>.*?base64,(.*?)"'
    data = base64.b64decode(re.findall(pattern, report, re.IGNORECASE | re.DOTALL)[0])
    target.parent.mkdir(exist_ok=True)
    if target.suffix == ".gif":
        target.write_bytes(data)
    else:
        PIL.Image.open(io.BytesIO(data)).convert("RGB").save(target, quality=85)


def remake(output: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, HERE / "make_data.py", folder], check=True)
        for page in sorted(HERE.glob("*.md")):
            text = COMMANDS.sub(partial(run, folder=folder), page.read_text(encoding="utf-8"))
            (output / page.name).write_text(text, encoding="utf-8")
            for script in re.findall(r"```py\n(.*?)```", text, re.DOTALL):
                subprocess.run([sys.executable, "-c", script], cwd=folder, check=True)
            for name in re.findall(r"\]\((pictures/.*?(?:jpg|gif))\)", text):
                take_picture(output / name, folder)


if __name__ == "__main__":
    remake(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE)
