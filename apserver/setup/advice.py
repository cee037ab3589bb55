"""The remedy that most warnings share: a set-up that is fitted to what the run meets."""

from pathlib import Path
from typing import NamedTuple

from apserver.method.mixture import Mixture


class Advice(NamedTuple):
    is_default: bool  # whether the fast model is the default kind
    is_fresh: bool  # whether `apserver calibrate` itself is speaking

    @staticmethod
    def on(adaptive: Mixture, is_fresh: bool = False) -> "Advice":
        return Advice(adaptive.engine.fast.kind == "triplets", is_fresh)

    def refit(self, frames: Path | None = None) -> str:
        if self.is_fresh and self.is_default:
            return "A lower --temperature or a larger --radius leaves more to the precise model."
        if self.is_fresh:
            return (
                "For a set-up that allows for this, leave out --fast, --fast-model, --descriptor "
                "and --aggregate."
            )
        more = f", and with --frames {frames}" if frames else ""
        return f"Run apserver calibrate with its default options, at this run's temperature{more}."
