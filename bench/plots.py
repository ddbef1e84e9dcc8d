"""Small bar charts as SVG, with no dependency."""

import math
from dataclasses import dataclass
from html import escape

WIDTH, LEFT, RIGHT, TOP, ROW = 720, 270, 24, 52, 22
OURS, PUBLISHED, EACH = "#7aa6d6", "#d1495b", "#1d3557"


@dataclass
class Bar:
    label: str
    values: list[float]
    published: float | None

    @property
    def mean(self) -> float:
        return sum(self.values) / len(self.values)


def text(x: float, y: float, content: str, anchor: str = "start", colour: str = "#222") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{escape(content)}</text>'


def chart(title: str, bars: list[Bar]) -> str:
    """Percentages on a logarithmic axis from 1%: a bar for the mean, a dot a program, a mark for the paper's figure."""
    largest = max(value for bar in bars for value in [10.0, *bar.values, bar.published or 0])
    decades = math.ceil(math.log10(largest))
    bottom = TOP + ROW * len(bars)

    def position(value: float) -> int:
        return round(LEFT + (WIDTH - LEFT - RIGHT) * math.log10(max(value, 1)) / decades)

    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{bottom + 24}" font-size="12">',
        '<style>text { font-family: sans-serif }</style><rect width="100%" height="100%" fill="white"/>',
        f'<g font-weight="bold">{text(8, 18, title)}</g>',
        text(LEFT, 40, "■ mean", colour=OURS),
        text(LEFT + 70, 40, "● one program", colour=EACH),
        text(LEFT + 185, 40, "▮ published", colour=PUBLISHED),
    ]
    for decade in range(decades + 1):
        x = position(10**decade)
        parts += [f'<path d="M{x} {TOP}V{bottom}" stroke="#ddd"/>', text(x, bottom + 16, f"{10**decade:,}%", "middle")]
    for index, bar in enumerate(bars):
        y = TOP + ROW * index + ROW // 2
        parts.append(text(LEFT - 8, y + 4, bar.label, "end"))
        parts.append(f'<path d="M{LEFT} {y}H{position(bar.mean)}" stroke="{OURS}" stroke-width="14"/>')
        parts += [f'<circle cx="{position(value)}" cy="{y}" r="2" fill="{EACH}"/>' for value in bar.values]
        if bar.published is not None:
            parts.append(f'<path d="M{position(bar.published)} {y - 9}v18" stroke="{PUBLISHED}" stroke-width="3"/>')
    return "\n".join([*parts, "</svg>\n"])
