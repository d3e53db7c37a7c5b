"""Draws RSS over time as an SVG. It has no background, and its colours suit light and dark."""
import math
from pathlib import Path

import spike
from allocators import GLIBC, JEMALLOC, MIB, OURS

WIDTH, HEIGHT = 760, 350
LEFT, RIGHT, TOP, BOTTOM = 56, 590, 62, 300
IDLE_SECONDS = 12
GRID_MIB = 250
INK = "#777f89"
LINES = ((GLIBC, "#c76a15", "7 4"), (JEMALLOC, "#9668e0", "2 3"), (OURS, "#1a9160", "none"))


def text(x: float, y: float, words: str, anchor: str = "start", style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {style}>{words}</text>'


def rule(y: float, style: str) -> str:
    return f'<path d="M{LEFT} {y:.0f}H{RIGHT}" stroke="{INK}" {style}/>'


def corners(points: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Leaves out the points in the middle of level stretches."""
    return [point for i, point in enumerate(points)
            if i in (0, len(points) - 1) or not points[i - 1][1] == point[1] == points[i + 1][1]]


def draw(path: Path) -> None:
    traces = {allocator: spike.trace(allocator, IDLE_SECONDS) for allocator, _, _ in LINES}
    first = math.floor(min(trace.points[0][0] for trace in traces.values()))
    highest = 1.03 * max(rss for trace in traces.values() for _, rss in trace.points) / MIB

    def x(seconds: float) -> int:
        return round(LEFT + (seconds - first) / (IDLE_SECONDS - first) * (RIGHT - LEFT))

    def y(mebibytes: float) -> int:
        return round(BOTTOM - mebibytes / highest * (BOTTOM - TOP))

    title = "python3 builds 1 GB of objects, drops 99% of them, and sits idle"
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" '
             f'viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13" '
             f'fill="{INK}" role="img">', f"<title>{title}</title>",
             text(12, 22, title, style='font-size="15" font-weight="bold"'),
             text(12, TOP - 12, "RSS, MiB"),
             text((LEFT + RIGHT) / 2, BOTTOM + 40, "seconds after the drop", "middle")]
    for level in range(0, int(highest), GRID_MIB):
        parts += [rule(y(level), 'opacity="0.3"'), text(LEFT - 8, y(level) + 4, str(level), "end")]
    for second in range(first + first % 2, IDLE_SECONDS + 1, 2):
        parts.append(text(x(second), BOTTOM + 19, str(second), "middle"))
    parts += [rule(y(spike.THRESHOLD_MIB), 'stroke-dasharray="4 4"'),
              text(RIGHT, y(spike.THRESHOLD_MIB) - 6, f"threshold, {spike.THRESHOLD_MIB} MiB",
                   "end")]

    label_y = 0
    for allocator, colour, dashes in sorted(LINES, key=lambda line: -traces[line[0]].final_bytes):
        trace = traces[allocator]
        points = corners([(x(when), y(rss / MIB)) for when, rss in trace.points])
        label_y = max(points[-1][1] + 4, label_y + 16)
        parts += [f'<polyline fill="none" stroke="{colour}" stroke-width="2.5" '
                  f'stroke-dasharray="{dashes}" stroke-linejoin="round" '
                  f'points="{" ".join(f"{a},{b}" for a, b in points)}"/>',
                  text(RIGHT + 8, label_y, f"{allocator.name} {trace.final_bytes / MIB:.0f} MiB",
                       style=f'fill="{colour}" font-weight="bold"')]
    path.write_text("\n".join([*parts, "</svg>", ""]), encoding="utf-8")
