"""What a methods paragraph says of the chance in the runs behind an emulated sample."""

from collections.abc import Mapping
from typing import Any


def sampling_sentences(summary: Mapping[str, Any], runs: str = "Runs") -> list[str]:
    """The sizes of the `runs`, if locum chose them; and what becomes of real chance."""
    sentences = []
    if sizes := summary.get("run_sizes"):
        least, most = sizes
        sentences.append(
            f"{runs} each simulated {least:,} individuals."
            if least == most
            else f"{runs} simulated between {least:,} and {most:,} individuals each. Their size "
            "grew as the remaining error called for, and the emulators weighted them by it."
        )
        if total := summary.get("individuals"):
            sentences.append(f"In all, {total:,} individuals were simulated.")
    if summary.get("real_chance"):
        sentences.append(
            "The results are those of the model's mean over its own chance, so any one "
            "realisation may fall outside their intervals."
        )
    return sentences
