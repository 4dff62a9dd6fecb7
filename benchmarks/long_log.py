"""The time and the memory that `fit` takes on a long log."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.signal
from harness import header, in_new_process, peak_megabytes, row

import pgac_jax as pg

ROWS = 1_000_000


def forms() -> Iterator[tuple[str, str, Iterator[str]]]:
    """Each form's name, its header and its lines. The sensors are noisy, so the data call for many lags."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(ROWS, 2))
    y = scipy.signal.lfilter([0, 1], [1, -1.5, 0.7], u @ [[1, 0.2], [0.3, 1]], axis=0) + 0.1 * rng.normal(size=u.shape)
    stamps = np.datetime64("2024-03-05T12:00:00") + np.arange(ROWS)

    def lines(pattern: str, times: np.ndarray) -> Iterator[str]:
        return (pattern % (t, *values) for t, values in zip(times, np.hstack([u, y]), strict=True))

    names, plain = "t,u1,u2,y1,y2\n", "%s,%.8g,%.8g,%.8g,%.8g\n"
    yield "numbers", names, lines(plain, np.arange(ROWS))
    european = (line.replace(",", ";").replace(".", ",") for line in lines(plain, np.arange(ROWS)))
    yield "decimal commas", names.replace(",", ";"), european
    yield "dates", names, (f"{s[8:10]}/{s[5:7]}/{s[:4]} {s[11:]}" for s in lines(plain, stamps))
    yield "labels", "", lines("t:%s u1:%.8g u2:%.8g y1:%.8g y2:%.8g\n", np.arange(ROWS))


if __name__ == "__main__" and sys.argv[1:]:
    began = time.perf_counter()
    found = pg.fit(sys.argv[1], inputs=["u1", "u2"], outputs=["y1", "y2"], lags=int(sys.argv[2]) or None, time="t")
    print(time.perf_counter() - began, peak_megabytes(), found.lags)
elif __name__ == "__main__":
    header(f"{ROWS:,} rows of text, 2 inputs and 2 outputs", "lags", "seconds, with compilation", "peak MB")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, top, rows in forms():
            with path.open("w") as file:
                file.write(top)
                file.writelines(rows)
            for lags in (2, 0) if name == "numbers" else (0,):
                seconds, megabytes, used = in_new_process(__file__, path, lags)
                row(name, f"{used:.0f}" + ", chosen" * (not lags), f"{seconds:.1f}", f"{megabytes:.0f}")
