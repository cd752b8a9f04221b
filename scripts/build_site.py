"""Gather the site's pages in build/pages, for `zensical build`. `make docs` runs both."""

import shutil
from pathlib import Path

from site_pages import gallery, manual, reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "build" / "pages"


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    chapters = manual.write(ROOT, PAGES)
    gallery.write(PAGES)
    packages = reference.write(PAGES / "reference")
    menu = [
        "- [Home](index.md)",
        "- [Gallery](gallery.md)",
        "- Manual",
        *(f"    - [{title}]({page})" for page, title in chapters.items()),
        "- Reference",
        "    - [Public names and units](reference/index.md)",
        *(f"    - [{package}](reference/{package}.md)" for package in packages),
    ]
    (PAGES / "SUMMARY.md").write_text("\n".join(menu) + "\n", "utf-8")


if __name__ == "__main__":
    main()
