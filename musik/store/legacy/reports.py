"""Recognising what ``report``, ``show`` and ``figure`` wrote up to release 0.3, with no ledger.

Such a file has the form that MusIK gave it, and is no newer than the file that its command wrote
last. Where either is in doubt, it is taken for the user's.
"""

import csv
import io
import re
from pathlib import Path

_COPYING_SECONDS = 0.5  # A plain copy of a folder gives its files new times, in any order.
_FORMS = {
    ".html": rb"<!DOCTYPE html>.*Written by <code>musik report</code>, MusIK .*</html>\n?",
    ".tex": rb"% From musik report\. .*\n\\musikend\n",
    ".pdf": rb"%PDF(?!.*/CreationDate).*/Creator \(Matplotlib .*%%EOF\n",
    ".png": rb"\x89PNG.{,64}Software\0Matplotlib .*IEND.{4}",
    ".gif": rb"GIF89a(\x70\x01|\x28\x02|\xd0\x02)\x82\x01.*;",  # 368, 552 or 720 by 386 pixels.
    ".csv": rb"(series,algorithm,preset,|problem,method,se|method,(problems|threshold),).*\n",
}
_FIGURE_COLUMNS = rb"series,[^\n]*_bound,slope,slope_low,slope_high\n"


def _has_form(path: Path) -> bool:
    content = path.read_bytes() if path.is_file() else b""
    if not re.fullmatch(_FORMS[path.suffix], content, re.DOTALL):
        return False
    if path.suffix != ".csv":
        return True
    rows = csv.reader(io.StringIO(content.decode(errors="replace"), newline=""))
    return len(set(map(len, rows))) == 1


def _last_written(path: Path) -> Path | None:
    """The file that shows when the command ended, if the folder has one."""
    if path.suffix == ".gif":
        return path
    if path.stem == "comparison":
        ours = re.match(_FIGURE_COLUMNS, path.with_suffix(".csv").read_bytes())
        return path.with_suffix(".pdf") if ours else None
    if (page := path.with_name("report.html")).exists():
        return page
    first_release = path.with_name("store.json").exists()  # It had no page and no --out.
    return path.with_name("audits.png") if first_release else None


def is_earlier_output(path: Path) -> bool:
    """Whether an earlier release wrote this file, and nobody has changed it since."""
    try:
        if not _has_form(path) or (last := _last_written(path)) is None or not _has_form(last):
            return False
        return path.stat().st_mtime <= last.stat().st_mtime + _COPYING_SECONDS
    except (OSError, csv.Error):
        return False
