"""The loop's account of its own speed, in constant memory."""

import math

BUDGET = 0.025  # s; ISO 15118
_BUCKETS_PER_DECADE = 20
_SHORTEST = 1e-6


class Timing:
    def __init__(self) -> None:
        self._counts = [0] * (7 * _BUCKETS_PER_DECADE)  # 1 us to 10 s
        self._worst = 0.0
        self._misses = 0
        self._overruns = 0

    def reacted(self, seconds: float) -> bool:
        """Count the time from a frame to the end of its cycle. Return whether it was too long."""
        bucket = int(math.log10(max(seconds / _SHORTEST, 1.0)) * _BUCKETS_PER_DECADE)
        self._counts[min(bucket, len(self._counts) - 1)] += 1
        self._worst = max(self._worst, seconds)
        self._misses += seconds > BUDGET
        return seconds > BUDGET

    def woke(self, late: float) -> bool:
        """Count how late a deadline was met. Return whether that was an overrun."""
        self._overruns += late > BUDGET
        return late > BUDGET

    def summary(self) -> dict[str, float | int | None]:
        """Times are in seconds; the percentiles are upper bounds, within 12 %."""
        return {
            "reactions": sum(self._counts),
            "median": self._percentile(0.5),
            "p99": self._percentile(0.99),
            "worst": round(self._worst, 6) if any(self._counts) else None,
            "misses": self._misses,
            "overruns": self._overruns,
        }

    def _percentile(self, share: float) -> float | None:
        left = share * sum(self._counts)
        for bucket, count in enumerate(self._counts):
            left -= count
            if count and left <= 0:
                bound = _SHORTEST * 10.0 ** ((bucket + 1) / _BUCKETS_PER_DECADE)
                return round(min(bound, self._worst), 6)
        return None
