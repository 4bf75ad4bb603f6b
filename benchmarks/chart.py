"""A bar chart in SVG, with one pair of bars for each comparison."""

from html import escape

WIDTH, BAR_WIDTH, ROW_HEIGHT = 720, 470, 70


def draw_chart(rows):
    """`rows` hold a title, our cost, the other's name and its cost. Each pair has its own scale."""
    height = 52 + ROW_HEIGHT * len(rows)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-size="13"'
        ' font-family="system-ui, sans-serif" fill="#16191f"><rect width="100%" height="100%" fill="#fff"/>',
        '<text x="16" y="26" fill="#555d6b">Time added to a request. Shorter is better.</text>',
    ]
    for number, (title, ours, other_name, other) in enumerate(rows):
        top = 56 + ROW_HEIGHT * number
        parts.append(f'<text x="16" y="{top}" font-weight="600">{escape(title)}</text>')
        for offset, name, cost, colour in (
            (7, "starlette-authz", ours, "#2451d6"),
            (27, other_name, other, "#b4bac5"),
        ):
            length = BAR_WIDTH * cost / max(ours, other)
            parts.append(
                f'<rect x="16" y="{top + offset}" width="{length:.0f}" height="16" fill="{colour}"/>'
            )
            parts.append(
                f'<text x="{length + 24:.0f}" y="{top + offset + 13}">{cost:.1f} µs, {escape(name)}</text>'
            )
    return "\n".join([*parts, "</svg>\n"])
