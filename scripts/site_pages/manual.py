"""The README and docs/ as pages of the site.

Their links are written for the repository. A file outside docs/ that they link to, such as a
preset, gets a page that shows it, so the same link works on the site.
"""

import os
import re
import shutil
from pathlib import Path

# Code is matched too, so that a call such as `f[0](x)` is not taken for a link.
_CODE_OR_LINK = re.compile(
    r"^```.*?^```|`[^`\n]*`|\]\((?![a-z]+:)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)", re.M | re.S
)
_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml"}


def write(root: Path, pages: Path) -> dict[str, str]:
    """Write the pages, and return the title of each chapter, in the README's order."""
    docs, readme = root / "docs", root / "README.md"
    shutil.copytree(docs, pages)
    for source in [readme, *docs.glob("*.md")]:
        _copy_page(source, root, pages)
    listed = re.findall(r"^\| \[.*?\]\(docs/([^)#]+)\)", readme.read_text("utf-8"), re.M)
    names = dict.fromkeys([*listed, *sorted(path.name for path in docs.glob("*.md"))])
    return {name: _title(docs / name) for name in names}


def _title(page: Path) -> str:
    return page.read_text("utf-8").splitlines()[0].removeprefix("# ")


def _place(source: Path, root: Path, pages: Path) -> Path:
    """Where a file of the repository stands among the pages."""
    if source == root / "README.md":
        return pages / "index.md"
    if source.is_relative_to(root / "docs"):
        return pages / source.relative_to(root / "docs")
    return pages / "files" / f"{source.relative_to(root)}.md"


def _copy_page(source: Path, root: Path, pages: Path) -> None:
    page = _place(source, root, pages)

    def moved(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        target = (source.parent / match["path"]).resolve()
        if not (target.is_file() and target.is_relative_to(root)):
            raise SystemExit(f"{source} links to {match['path']}, which is no file of the project")
        place = _place(target, root, pages)
        if place.is_relative_to(pages / "files"):
            _show_file(target, root, place)
        return f"]({os.path.relpath(place, page.parent)}{match['anchor'] or ''})"

    page.write_text(_CODE_OR_LINK.sub(moved, source.read_text("utf-8")), "utf-8")


def _show_file(source: Path, root: Path, page: Path) -> None:
    language, content = _LANGUAGES.get(source.suffix, "text"), source.read_text("utf-8").rstrip()
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(f"# {source.relative_to(root)}\n\n````{language}\n{content}\n````\n", "utf-8")
