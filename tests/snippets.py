"""The code blocks of the README and the docs."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each block's language, file name or "", and text."""
    return _BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))


def guide_filter():
    namespace = {"__name__": "guide"}
    exec(blocks("docs/extending.md")[0][2], namespace)
    return namespace["SerialEAKF"]
