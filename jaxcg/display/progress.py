"""Progress bars."""

import contextlib
import threading
from typing import Any

from jaxcg.display.extras import require


class Bar:
    """A tqdm bar that opens when first shown, so that a compiled solve can draw it many times."""

    def __init__(self, unit: str, total: int | None = None) -> None:
        self._open = require("tqdm.auto", "progress").tqdm
        self._settings = {"unit": unit, "total": total, "desc": "jaxcg"}
        self._bar: Any = None
        self._lock = threading.Lock()

    def show(self, done: Any, value: Any = None) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = self._open(**self._settings)
            if value is not None:
                self._bar.set_postfix_str(f"fun={float(value):.7g}", refresh=False)
            self._bar.update(max(int(done) - self._bar.n, 0))

    def finish(self, *_: object) -> None:
        """Fill a bar that has a total, and close it."""
        self.show(self._settings["total"])
        self.close()

    def close(self, *_: object) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None


def closed_on_exit(bar: Bar | None) -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext() if bar is None else contextlib.closing(bar)
