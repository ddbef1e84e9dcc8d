"""Compares servers that take short turns under load, so that a machine's slow spells fall on all alike."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass
class Served:
    """What one turn of load got."""

    per_second: float
    p99_ms: float


def percentile_99(samples: Sequence[float]) -> float:
    return sorted(samples)[math.ceil(0.99 * len(samples)) - 1]


def in_order(ways: Sequence[T], turn: int) -> list[T]:
    """Forwards and backwards by turns, which cancels a drift."""
    return list(reversed(ways) if turn % 2 else ways)


def median_ratio(ours: Sequence[float], bare: Sequence[float]) -> str:
    """Of the pairs, with the sign test's 95% interval. That takes six pairs."""
    ratios = sorted(one / other for one, other in zip(ours, bare, strict=True))
    count, median = len(ratios), f"{statistics.median(ratios):.3f}"
    outside = sum(
        40 * sum(math.comb(count, each) for each in range(most + 1)) <= 2**count for most in range(count // 2)
    )
    return f"{median} ({ratios[outside - 1]:.2f} to {ratios[-outside]:.2f})" if outside else median


def compared(ours: Sequence[Served], bare: Sequence[Served]) -> tuple[str, str]:
    """Throughput over the bare server's, and the median turn's 99th percentile of latency beside the bare one's."""
    latency, bare_latency = (statistics.median(turn.p99_ms for turn in turns) for turns in (ours, bare))
    rates = median_ratio([turn.per_second for turn in ours], [turn.per_second for turn in bare])
    return rates, f"{latency:.2f} ({bare_latency:.2f})"
