"""Keeps the files that the gallery's examples write out of the source tree."""

import tempfile
from pathlib import Path

_scratch = tempfile.TemporaryDirectory()


def write_to_scratch(gallery, script):
    return ["--output", str(Path(_scratch.name, Path(script["src_file"]).stem))]
