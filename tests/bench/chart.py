"""Draws the benchmark's ratios as a bar chart in SVG."""
from xml.sax.saxutils import escape

LEFT, LONGEST, ROW = 320, 380, 24


def draw(groups):
    unit, shapes, y = LONGEST / max(max(rows.values()) for rows in groups.values()), [], ROW
    for title, rows in groups.items():
        shapes.append(f'<text x="12" y="{y}" font-weight="bold">{escape(title)}: CPU for each record, '
                      'as a multiple of a bare relay\'s</text>')
        for name, ratio in rows.items():
            y += ROW
            colour = "#1f66b3" if name.startswith("weir") else "#9aa4b1"
            shapes += [f'<text x="{LEFT - 8}" y="{y}" text-anchor="end">{escape(name)}</text>',
                       f'<rect x="{LEFT}" y="{y - 13}" width="{ratio * unit:.0f}" height="17" fill="{colour}"/>',
                       f'<text x="{LEFT + ratio * unit + 6:.0f}" y="{y}">{ratio:.1f}</text>']
        y += 2 * ROW
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + LONGEST + 50}" height="{y - ROW}" '
                      'font-family="sans-serif" font-size="13" fill="#1b232e">',
                      '<rect width="100%" height="100%" fill="#fff"/>', *shapes, "</svg>\n"])
