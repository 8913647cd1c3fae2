"""Write oven.csv and oven_next_day.csv: logs of a simulated oven. No real one was measured."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

SECONDS, ROWS, HOLD = 20, 420, 28  # between rows; in a log; rows for which the power holds


def write_log(path: Path, start: datetime, seed: int) -> None:
    """An element heats a chamber, whose loss grows faster than its temperature."""
    random = np.random.default_rng(seed)
    levels = np.repeat(random.permutation(np.linspace(20, 80, ROWS // HOLD)).round(), HOLD)
    element, chamber, room = 0.0, 90.0, 0.0
    lines = [f"# Simulated by {Path(__file__).name}, not measured.", "time,power (%),oven (°C)"]
    for row, power in enumerate(levels):
        reading = 21 + chamber + random.normal(0, 0.3)
        lines.append(f"{start + timedelta(seconds=SECONDS * row)},{power:.0f},{reading:.1f}")
        room += random.normal(0, 0.05)
        for _ in range(SECONDS):
            element += (levels[max(row - 2, 0)] - element) / 45
            chamber += (2.4 * element + room - chamber * (1 + chamber / 1200)) / 240
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_log(Path(__file__).with_name("oven.csv"), datetime(2025, 6, 2, 9), seed=0)
    write_log(Path(__file__).with_name("oven_next_day.csv"), datetime(2025, 6, 3, 9), seed=1)
