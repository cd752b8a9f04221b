"""Rows of text as an HTML table, for a notebook."""

from collections.abc import Mapping, Sequence

Rows = Sequence[Mapping[str, str]]

_TABLES = """{% for caption, rows in tables.items() if rows %}<table>
<caption>{{ caption }}</caption>
<tr>{% for name in rows[0] %}<th>{{ name }}</th>{% endfor %}</tr>
{% for row in rows %}<tr>{% for text in row.values() %}<td>{{ text }}</td>{% endfor %}</tr>
{% endfor %}</table>
{% endfor %}"""


def as_html(tables: Mapping[str, Rows]) -> str:
    """Each table under its caption. Users' text stays text."""
    import jinja2

    return jinja2.Template(_TABLES, autoescape=True).render(tables=tables)
