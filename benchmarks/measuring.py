"""What the benchmarks share: flags, a server to measure, interleaving, tables and plots."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
from tqdm import tqdm

from ozgemm import OzClient
from ozgemm.cli.options import add_connection, positive

# The paper's modes, then ours.
MODES: dict[str, dict[str, Any]] = {
    "native": {"accuracy": "native"},
    "INT8x9": {"splits": 9},
    "INT8x11": {"splits": 11},
    "INT8x13": {"splits": 13},
    "default": {},
}


def parser(
    description: str | None, plot: str | None = None, **numbers: int
) -> argparse.ArgumentParser:
    """`numbers` are positive integer flags and their defaults."""
    result = argparse.ArgumentParser(description=description)
    for name, default in numbers.items():
        result.add_argument(f"--{name}", type=positive, default=default, help=f"default: {default}")
    if plot:
        result.add_argument("--plot", type=Path, default=Path(plot), help=f"default: {plot}")
    add_connection(result)
    return result


@contextmanager
def serving() -> Iterator[list[str]]:
    """A server on the CPU. Yields its addresses: on loopback, and a Unix socket."""
    with tempfile.TemporaryDirectory() as folder, open(log := Path(folder, "log"), "w") as errors:
        flags = f"--listen=127.0.0.1:0,unix:{folder}/socket", "--metrics=off", "--device=cpu"
        server = subprocess.Popen([sys.executable, "-m", "ozgemm", "serve", *flags], stderr=errors)
        try:
            while "\n" not in log.read_text() and server.poll() is None:
                time.sleep(0.1)
            yield json.loads(log.read_text().splitlines()[0])["addresses"]
        finally:
            server.terminate()
            server.wait()


@contextmanager
def long_path(address: str, round_trip_ms: float) -> Iterator[str]:
    """Yields another address for a server on loopback."""
    script, port = Path(__file__).with_name("long_path.py"), address.rpartition(":")[2]
    command = [sys.executable, str(script), str(round_trip_ms), port]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as relay:
        try:
            assert relay.stdout
            yield f"127.0.0.1:{int(relay.stdout.readline())}"
        finally:
            relay.kill()


def progress(items: Iterable[Any], description: str = "") -> Iterable[Any]:
    bar: Iterable[Any] = tqdm(list(items), description, leave=False, disable=None)
    return bar


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def interleaved(runs: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, list[float]]:
    """Each run's values, taken in turn, so that the machine's moods fall on all alike."""
    values: dict[str, list[float]] = {name: [] for name in runs}
    for name in progress(list(runs) * repeats):
        values[name].append(runs[name]())
    return values


def ratio(values: Sequence[float], baseline: Sequence[float]) -> str:
    ratios = sorted(x / y for x, y in zip(values, baseline, strict=True))
    return f"{ratios[len(ratios) // 2]:.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    lines = [
        [f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(x.ljust(w) for x, w in zip(line, widths, strict=True)) + " |")
    print(flush=True)


def figure(panels: int) -> tuple[Any, Any]:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise SystemExit(
            "this benchmark draws a plot: install ozgemm with the extra [benchmarks]"
        ) from None
    canvas = Figure((max(4.6 * panels, 7), 3.8), dpi=90, layout="constrained")
    return canvas, canvas.subplots(1, panels)


def server_process(client: OzClient) -> psutil.Process:
    assert client._session.private
    return psutil.Process(client._session.private.process.pid)


def peak_resident_bytes(client: OzClient) -> int:
    status = Path(f"/proc/{server_process(client).pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def line_style(name: str) -> dict[str, Any]:
    """Hollow markers of different shapes, since some of the lines coincide."""
    index = list(MODES).index(name)
    marker, dashes = "os^vD"[index], "--" if name == "native" else "-"
    return {
        "label": name,
        "color": f"C{index}",
        "marker": marker,
        "linestyle": dashes,
        "fillstyle": "none",
    }


def relative_errors(c: Any, high: Any, low: Any) -> Any:
    return abs((c - high) - low)[high != 0] / abs(high[high != 0])
